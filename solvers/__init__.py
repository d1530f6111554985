"""The mathematics: no sockets, no clock and no printing."""
