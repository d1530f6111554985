"""The agent, with how it answers for its site and its audit log."""
