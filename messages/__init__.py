"""The messages that the services send to each other, and their encoding as ZeroMQ frames."""
