"""One factor of a formula, such as log(x): how it may be typed, what a site accepts, and its value."""
