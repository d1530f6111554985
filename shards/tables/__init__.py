"""Tables with named columns: a file for each format."""
