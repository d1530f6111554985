"""The methods, one to a file, and the loop that runs the iterative ones."""
