# Two plane waves cross, with twenty wavelengths along an edge.
data:
  domain: {x: [0, 1], y: [0, 1]}
  define:
    k: 40.6*pi
    waves: sin(k*(3*x + 4*y)/5) + cos(k*(24*x - 7*y)/25)
  equations:
    - laplace(u) + k^2*u = 0
  conditions:
    - u = waves on boundary
  exact:
    u: waves
