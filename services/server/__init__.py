"""The server, with its checkpoint and its side of the monitors."""
