"""The read-only view of a running federation.

`feed.py` fetches events from the server into a `Board`. `wording.py` puts the board into words, which
`terminal.py` and `web.py` show, and `metrics.py` exports its figures.
"""
