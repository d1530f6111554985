"""Both ends of a masked sum. No sockets."""
