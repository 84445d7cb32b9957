# A coolant flows along a bore in a heated block. This is the cross-section: w is its speed, and T the temperature of both.
data:
  domain: {x: [-1.5, 1.5], y: [-1, 1]}
  shapes:
    bore: ellipse([0, 0], [0.9, 0.5])
  fields: [w in bore, T]
  define:
    k: where(in bore, 1, 10)
  equations:
    - -laplace(w) = 10 in bore
    - div(k*grad(T)) = 20*w
  conditions:
    - w = 0 on boundary
    - T = 1 on y = 1
    - T_n = 0 on rest
  quantities:
    flow: integral(w)
    coldest: minimum(T)
