"""Judging a solution: the verdict, and the errors against a known answer."""
