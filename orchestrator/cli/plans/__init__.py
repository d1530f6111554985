"""Reads a plan, with the commands' own declarations of their arguments and options."""
