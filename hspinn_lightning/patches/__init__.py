"""Patches: a small network on each cell of a tree, and the Gauss–Newton steps that train it."""
