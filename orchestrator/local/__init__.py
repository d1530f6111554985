"""A whole federation on one machine: in processes, in threads or inline."""
