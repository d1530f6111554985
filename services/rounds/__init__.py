"""The logic of both ends of a link, the barrier and the membership. No sockets and no clock."""
