"""The commands for trying the methods out on a matrix, and for plotting how they did."""
