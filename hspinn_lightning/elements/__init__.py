"""Least-squares spectral elements on a tree of boxes, under the ansatz u = lifting + mask × polynomial.

A residual takes this way. `Form` holds it as an expression. `Mesh` has the cells, and `points` puts a
quadrature rule on each. `Blocks` has the basis and the test functions at those points, and `BlockResidual`
evaluates the expression there. `Operator` collects the moments of all terms in one vector, and `Jacobian`
factorises its derivative. `Space` names the mesh and the degree. Nothing here loops over steps.
"""
