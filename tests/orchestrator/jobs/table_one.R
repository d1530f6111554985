# Test each column of each table of a folder by its column `g`, and print the
# figures as JSON. The differences follow the R package tableone's definitions.
folder <- commandArgs(trailingOnly = TRUE)[1]

over_pairs <- function(groups, difference) {
  mean(combn(groups, 2, \(pair) difference(pair[[1]], pair[[2]])))
}

of_numbers <- function(x, g, w) {
  moments <- lapply(split(data.frame(x, w), g), \(own) {
    cov.wt(own["x"], own$w / sum(own$w))
  })
  list(
    mean = lapply(moments, \(own) unname(own$center)),
    std = lapply(moments, \(own) sqrt(own$cov[1])),
    p_value = if (nlevels(g) == 2) {
      t.test(x ~ g)$p.value
    } else {
      anova(lm(x ~ g))[["Pr(>F)"]][1]
    },
    smd = over_pairs(moments, \(a, b) {
      abs(a$center - b$center) / sqrt((a$cov + b$cov) / 2)
    })
  )
}

of_levels <- function(x, g, w) {
  counts <- table(g, x)
  usual <- suppressWarnings(chisq.test(counts))
  is_small <- min(usual$expected) < 5
  shares <- asplit(prop.table(xtabs(w ~ g + x), 1), 1)
  spread <- \(p) diag(p[-1], length(p) - 1) - outer(p[-1], p[-1])
  list(
    test = if (is_small) "Fisher's exact" else "chi-squared",
    p_value = if (is_small) {
      fisher.test(counts, workspace = 2e7)$p.value
    } else {
      usual$p.value
    },
    smd = over_pairs(shares, \(a, b) {
      gap <- (a - b)[-1]
      sqrt(gap %*% MASS::ginv((spread(a) + spread(b)) / 2) %*% gap)
    })
  )
}

figures <- function(rows, weights) {
  columns <- setdiff(names(rows), c("g", "w"))
  sapply(columns, simplify = FALSE, \(name) {
    kept <- !is.na(rows[[name]]) & !is.na(rows$g) & weights > 0
    x <- rows[[name]][kept]
    compare <- if (is.numeric(x) && !all(x %in% 0:1)) of_numbers else of_levels
    if (length(unique(x)) > 1) compare(x, factor(rows$g[kept]), weights[kept])
  })
}

results <- lapply(sort(Sys.glob(file.path(folder, "*.csv"))), \(file) {
  rows <- read.csv(file, na.strings = "")
  chosen <- subset(rows, age > 45 | flag == 1)
  list(
    plain = figures(rows, rep(1, nrow(rows))),
    weighted = figures(chosen, chosen$w)
  )
})
cat(jsonlite::toJSON(results, digits = NA, auto_unbox = TRUE, null = "null"))
