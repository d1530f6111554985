"""Addresses, keys, sockets and the event loop, on which the logic of `services/rounds/` runs.

Nothing here knows of rows, methods or models.
"""
