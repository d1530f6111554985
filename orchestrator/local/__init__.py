"""Run a whole federation on one machine, with its sites in processes of their own or in this one."""
