"""Server, agent, relay and monitor: all the sockets and asyncio."""
