"""The loss: its terms, their scales and points, and their values for given weights."""
