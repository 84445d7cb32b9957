"""Fits to readings: the unknown constants and functions, their standard errors, and the noise."""
