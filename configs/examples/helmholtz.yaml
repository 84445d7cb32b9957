# One wave across and four along.
data:
  domain: {x: [-1, 1], y: [-1, 1]}
  equations:
    - laplace(u) + u = (1 - 17*pi^2)*sin(pi*x)*sin(4*pi*y)
  conditions:
    - u = 0 on boundary
  exact:
    u: sin(pi*x)*sin(4*pi*y)
