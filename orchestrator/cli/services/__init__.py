"""The commands that start a program which keeps running."""
