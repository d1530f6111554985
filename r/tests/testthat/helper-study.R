# A real study on the loopback address: a server and an agent for each site, all with keys.

fedlsq_in <- function(folder, ...) {
  processx::run(find_command(), c(...), wd = folder, env = command_environment(), timeout = 120)
}

# Starts a service, which is killed when the caller ends.
local_service <- function(folder, name, ..., caller) {
  log <- file.path(folder, paste0(name, ".log"))
  service <- processx::process$new(
    find_command(), c(...),
    wd = folder, env = command_environment(), stdout = log, stderr = "2>&1"
  )
  withr::defer(service$kill(), caller)
  log
}

# Waits for a line of a service's log, and returns the part of it that matches.
logged <- function(log, pattern) {
  deadline <- Sys.time() + 120
  repeat {
    lines <- readLines(log, warn = FALSE)
    found <- regmatches(lines, regexpr(pattern, lines))
    if (length(found) > 0) {
      return(found[1])
    }
    if (Sys.time() > deadline) {
      stop("no line matches ", pattern, ":\n", paste(lines, collapse = "\n"))
    }
    Sys.sleep(0.05)
  }
}

# Starts the server, and returns its addresses and a function that starts a site's agent. Each site's
# table is in the folder, as NAME.csv.
local_study <- function(folder, sites, caller = parent.frame()) {
  for (name in c("server", sites)) {
    fedlsq_in(folder, "keygen", name, "--out", "keys")
  }
  fedlsq_in(folder, "keygen", "ana", "--role", "analyst", "--out", "keys")
  log <- local_service(
    folder, "server", "server", "--study", "study", "--sites", paste(sites, collapse = ","),
    "--bind", "tcp://127.0.0.1:0", "--key", "keys/server.key", "--allow", "keys",
    "--websocket", "127.0.0.1:0",
    caller = caller
  )
  address <- logged(log, "tcp://127.0.0.1:[0-9]+")
  websocket <- logged(log, "ws://127.0.0.1:[0-9]+")
  list(address = address, websocket = websocket, start_agent = function(name) {
    local_service(
      folder, name, "agent", paste0(name, ".csv"), "--study", name, "--connect", address,
      "--key", sprintf("keys/%s.key", name), "--server-key", "keys/server.pub",
      caller = caller
    )
  })
}
