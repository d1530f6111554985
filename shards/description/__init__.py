"""A description of a table: what the sites agree to add up, and each site's part in that."""
