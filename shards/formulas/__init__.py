"""From the text of a formula to the columns of a design matrix.

`server/` holds what runs at the server, and `site/` what runs at a site. The modules beside them, and
`grammar/`, are used at both ends.
"""
