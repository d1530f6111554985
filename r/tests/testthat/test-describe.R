test_that("a description has R's figures for each group, and R's tests", {
  description <- describe(patients, c("bmi", "ward"), sex, age < 80, split_by = hospital, tests = TRUE)
  expect_output(print(description), "bmi, mean \\(std\\)")
  table <- as.data.frame(description)
  rows <- patients[patients$age < 80, ]
  women <- rows[rows$sex == "female", ]

  bmi <- table[table$column == "bmi" & table$group %in% "female", ]
  expect_equal(bmi$missing, sum(is.na(women$bmi)))
  expect_equal(c(bmi$mean, bmi$sd), c(mean(women$bmi, na.rm = TRUE), sd(women$bmi, na.rm = TRUE)))
  quartiles <- quantile(women$bmi, 1:3 / 4, na.rm = TRUE, names = FALSE)
  expect_equal(c(bmi$q1, bmi$median, bmi$q3), quartiles, tolerance = 1e-6)

  ward <- table[table$column == "ward" & is.na(table$group), ]
  expect_equal(setNames(ward$count, ward$level), c(table(rows$ward)))
  expect_equal(ward$share, as.vector(proportions(table(rows$ward))))
  expect_equal(ward$p_value[1], chisq.test(rows$ward, rows$sex)$p.value)
})
