# Stands in for the command. It answers --version, and otherwise runs the given lines of shell.
local_command <- function(version, ..., caller = parent.frame()) {
  testthat::skip_on_os("windows")
  path <- withr::local_tempfile(.local_envir = caller)
  writeLines(c("#!/bin/sh", sprintf("[ \"$1\" = --version ] && echo '%s' && exit", version), ...), path)
  Sys.chmod(path, "700")
  withr::local_options(fedlsq.command = path, .local_envir = caller)
}

test_that("the package has the command's version", {
  expect_equal(command_version(), packageVersion("fedlsq"))
})

test_that("a missing, old or foreign command is an error that says what to type", {
  withr::local_options(fedlsq.command = "no-such-fedlsq")
  expect_error(describe(sites), "was not found.*uv tool install", class = "fedlsq_command_error")
  local_command("fedlsq 0.1.0")
  expect_error(describe(sites), "is fedlsq 0.1.0, but this package needs.*options\\(fedlsq.command")
  local_command("something else")
  expect_error(describe(sites), "not a working fedlsq command")
  local_command("fedlsq 10.0.0")
  expect_equal(command_version(), package_version("10.0.0"))
})

test_that("a crash is an error with the command's last words", {
  local_command("fedlsq 10.0.0", "echo 'out of luck' >&2", "exit 7")
  expect_error(describe(sites), "status 7\nout of luck", class = "fedlsq_command_error")
})

test_that("arguments reach the command as they are, with no shell between", {
  record <- withr::local_tempfile()
  local_command("fedlsq 10.0.0", sprintf("printf '%%s\\n' \"$@\" > '%s'", record), "exit 1")
  expect_error(fit(
    y ~ `$(x); *`, "-a b.csv", poisson("sqrt"), subset = "g == '\u00e9'", new_flag = "-1", max_rounds = 1e5,
    on = TRUE, off = FALSE, test = c("a", "b"), sites = c("a,b", "c"), ipw = t ~ z, rename = c(old = "new")
  ))
  expect_equal(readLines(record, encoding = "UTF-8"), c(
    "--for-program", "fit", "--json", "--subset=g == '\u00e9'", "--new-flag=-1", "--max-rounds=100000",
    "--on", "--test=a", "--test=b", "--sites=\"a,b\",\"c\"", "--ipw=t ~ z", "--rename=old=new",
    "--family=poisson", "--link=sqrt", "--", "y ~ `$(x); *`", "-a b.csv"
  ))
})

test_that("the command gets the user's libraries, and a proxy's password only through its environment", {
  withr::local_envvar(LD_LIBRARY_PATH = "/usr/lib/x86_64-linux-gnu:/opt/own/lib:/usr/lib64")
  local_command("fedlsq 10.0.0", "echo \"$LD_LIBRARY_PATH $FEDLSQ_PROXY $*\" >&2", "exit 1")
  expect_error(
    connect("tcp://127.0.0.1:1", proxy = "http://ana:secret@127.0.0.1:2"),
    "\n/opt/own/lib http://ana:secret@127.0.0.1:2 --for-program jobs --json --connect=tcp://127.0.0.1:1 --$"
  )
})

test_that("a letter that the locale lacks is sent as itself", {
  condition <- call("==", quote(g), "Zo\u00eb")
  text <- withr::with_locale(c(LC_CTYPE = "C"), code_text(condition))
  expect_equal(text, "g == \"Zo\u00eb\"")
})

test_that("a wrong option is an error", {
  expect_error(fit(stay ~ age, sites, cov = c("HC0", "HC3")), "takes one value", class = "fedlsq_input_error")
  expect_error(fit(stay ~ age, sites, cov = NA), "with no NA")
  expect_error(fit(stay ~ age, sites, family = 3), "such as binomial")
})
