# A plate in plane stress under a unit pull, with a hole that moves and grows. Which is the lightest plate
# whose stress stays below four times the pull?
data:
  domain: {x: [0, 2], y: [0, 1]}
  fields: [u, v]
  parameters: {r: [0.12, 0.24], c: [0.45, 0.58]}
  shapes:
    hole: disk([1, c], r)
  region: box - hole
  define:
    nu: 0.3
    sxx: (u_x + nu*v_y)/(1 - nu^2)
    syy: (v_y + nu*u_x)/(1 - nu^2)
    sxy: (u_y + v_x)/(2*(1 + nu))
  equations:
    - div([sxx, sxy]) = 0
    - div([sxy, syy]) = 0
  conditions:
    - u = 0 on x = 0
    - v = 0 on x = 0, y = 0.5
    - sxx = 1 on x = 2
    - sxx*n_x + sxy*n_y = 0 on hole and y = 0 and y = 1
    - sxy*n_x + syy*n_y = 0 on boundary
  quantities:
    weight: integral(1)
    above: maximum(sxx on hole where y > c)
    below: maximum(sxx on hole where y < c)
  design:
    minimize: weight
    subject_to: [above <= 4, below <= 4]
