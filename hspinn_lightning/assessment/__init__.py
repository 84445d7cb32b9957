"""Judging a solution: its estimated error, the verdict, its quantities, and errors against a known answer."""
