"""The mathematics of fedlsq, which works on sums over the sites: no sockets, no clock and no printing."""
