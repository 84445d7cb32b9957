# Heat flows through an L-shaped bracket with two holes, from its top to its foot.
data:
  domain: {x: [0, 4], y: [0, 2], z: [0, 4]}
  fields: [T]
  shapes:
    corner: cuboid([1, -1, 1], [5, 3, 5])
    low_hole: cylinder([2.7, 1, -1], [2.7, 1, 2], 0.4)
    high_hole: cylinder([-1, 1, 2.7], [2, 1, 2.7], 0.4)
  region: box - corner - low_hole - high_hole
  equations:
    - laplace(T) = 0
  conditions:
    - T = 1 on z = 4
    - T = 0 on x = 4
    - T_n = 0 on rest
  quantities:
    heat: integral(T_n on z = 4)
