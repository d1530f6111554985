"""Files, tables and formulas, turned into the rows of one site."""
