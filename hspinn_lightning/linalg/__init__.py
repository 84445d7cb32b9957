"""Sparse least squares whose rows belong to the cells of a binary tree. Knows no PDE.

`Pattern` says which rows there are, and `Factor` solves. It condenses each cell (`condensation`), eliminates
the low moments of the faces by nested dissection (`dissection`, `multifrontal`), and finds the others by
conjugate gradients (`face_system`, `krylov`). `Border` adds a few dense rows and columns.
"""
