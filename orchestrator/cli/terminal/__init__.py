"""What a command prints: results, log lines and progress."""
