"""The kinds of job as a site sees them: what each may ask, and how the site answers.

Each kind has a module with its spec and its site's half, and a line in `catalogue.py`. The server's half
is in `orchestrator/jobs/`. These modules load pandas only once a table is at hand.
"""
