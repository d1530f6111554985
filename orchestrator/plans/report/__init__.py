"""The report of a plan: one HTML file that needs no network and runs no script."""
