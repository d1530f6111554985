"""The command line, whole jobs, and local processes."""
