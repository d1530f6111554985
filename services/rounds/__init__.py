"""The protocol's logic at both ends of a link: who is a member, who has answered, and when to give up.

Nothing here touches a socket or a clock. Messages and the time are passed in, and instructions come out in an
`Outbox`. `services/network/` runs this logic on real sockets, and the tests run it on a simulated network.
"""
