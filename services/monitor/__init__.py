"""The read-only view of a running federation."""
