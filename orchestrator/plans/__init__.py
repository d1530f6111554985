"""An analysis plan: many jobs that are run in order, on files or in a study, and their report."""
