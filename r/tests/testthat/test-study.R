skip_on_os("windows")

folder <- withr::local_tempdir()
frames <- sites[c("north", "south")]
frames$north$rare <- "no"
frames$south$rare <- rep(c("yes", "no"), c(1, 199))
write_sites(folder, frames)
server <- local_study(folder, names(frames))
server$start_agent("north")
study <- withr::with_dir(folder, connect(server$address, "keys/ana.key", "keys/server.pub"))

test_that("a job says what it waits for, and an interrupt cancels it", {
  notices <- character()
  on_notice <- function(notice) {
    notices <<- c(notices, conditionMessage(notice))
    if (grepl("waiting.*south", conditionMessage(notice))) {
      tools::pskill(Sys.getpid(), tools::SIGINT)
    }
    invokeRestart("muffleMessage")
  }
  outcome <- withCallingHandlers(
    tryCatch(fit(stay ~ age, study), interrupt = function(interrupt) "interrupted"),
    fedlsq_notice = on_notice
  )
  expect_equal(outcome, "interrupted")
  expect_match(notices, "job 1 is cancelled", all = FALSE)
})

server$start_agent("south")

test_that("a study gives glm's fit, which can be fetched again", {
  model <- suppressMessages(fit(died ~ age + sex, study, family = binomial, subset = age >= 45))
  rows <- patients[patients$hospital != "west", ]
  expect_same_model(model, glm(died ~ age + sex, binomial, rows, subset = age >= 45, control = precisely))
  expect_identical(coef(jobs(study, 2)), coef(model))
  expect_named(model$data_versions, names(frames))
})

test_that("a refusal is a condition with the sites and their rules", {
  refusal <- expect_error(suppressMessages(fit(stay ~ rare, study)), class = "fedlsq_refusal")
  expect_equal(refusal$sites, "south")
  expect_equal(refusal$rules, c(south = "min-level-rows"))
})

test_that("jobs() lists how each job has ended, also through a WebSocket", {
  listed <- jobs(connect(server$websocket, study$key, study$server_key))
  expect_equal(listed$state, c("cancelled", "done", "refused"))
  expect_equal(listed$formula[2], "died ~ age + sex")
  expect_lt(as.numeric(Sys.time() - listed$submitted[1], units = "mins"), 30)
})

test_that("connect() fails if the server does not admit the key", {
  keys <- file.path(folder, "keys", c("north.key", "server.pub"))
  expect_error(connect(server$address, keys[1], keys[2]), "analyst", class = "fedlsq_error")
  expect_error(connect(""), "the server's address")
})
