"""How a table answers the jobs on a formula, and what it states of them for its limits."""
