"""One HTML file in which to explore a solution. It is made through the public `Solution` alone."""
