"""The `fedlsq` command, with a file for each subcommand. The rest of the package never imports it."""
