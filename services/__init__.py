"""The services of a federation: server, agent, relay, monitor and analyst, and the links between them."""
