"""ZeroMQ's stream of bytes inside a WebSocket, for networks that let out nothing but HTTPS.

The modules that import aiohttp are slow to load, so the rest of the code imports them only when it must.
"""
