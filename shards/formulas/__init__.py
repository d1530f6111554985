"""From a formula to a design matrix: the grammar, and the agreement between the sites."""
