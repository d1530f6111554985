"""Masked sums, in which the server learns the total but no site's share. Nothing here uses a socket.

`server.py` and `site.py` are the two ends, and `masking_group.py` holds a site's checks on the sites that it
masks with. docs/protocol.md describes the exchange.
"""
