"""The steps that run where the rows are: reporting on a table, and turning it into a design's rows."""
