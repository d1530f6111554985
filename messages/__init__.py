"""What the services say to each other, and how it is framed."""
