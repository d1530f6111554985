"""Solve, fit and describe: what to ask the sites, and in what order. No sockets and no printing."""
