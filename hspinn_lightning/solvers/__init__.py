"""The loops over the elements: Newton's method, adaptive refinement, and Radau's method in time.

A `Solver` takes one step at a time, so that a run can be checked, stored and stopped in between. `Refinement`
solves a problem at once, and `March` window after window. Nothing here knows Lightning.
"""
