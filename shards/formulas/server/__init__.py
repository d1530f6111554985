"""The steps that run at the server: from the sites' reports to one design that all of them use."""
