"""A family, solved member by member and interpolated in its parameters. Nothing here knows Lightning.

`SparseGrid` chooses the members, and `MemberSolver` solves each as a problem of its own. `CommonCells` puts
it on the cells that all share, after `Motion` has carried it to the middle member's region. `Interpolant`
holds them as a few modes, and `MemberStore` keeps those two in step. `fresh_members` measures the error, and
`Family` runs that loop.
"""
