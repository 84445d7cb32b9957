# A square membrane in two modes, over fifty periods of the slower.
data:
  domain: {x: [0, 1], y: [0, 1], t: [0, 50*sqrt(2)]}
  equations:
    - u_tt = laplace(u)
  conditions:
    - u = 0 on boundary
    - u = (sin(pi*x) + sin(2*pi*x)/2)*sin(pi*y) on t = 0
    - u_t = 0 on t = 0
  exact:
    u: (sin(pi*x)*cos(sqrt(2)*pi*t) + sin(2*pi*x)*cos(sqrt(5)*pi*t)/2)*sin(pi*y)
