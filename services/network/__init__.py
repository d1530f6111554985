"""Addresses, keys, sockets and the event loop. It knows nothing of rows, methods or models."""
