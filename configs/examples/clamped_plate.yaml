# An aluminium bracket with a hole, clamped at one end and loaded at the other. Plane stress, SI units.
data:
  domain: {x: [0, 0.2], y: [0, 0.1]}
  fields: [u, v]
  define:
    E: 70e9
    nu: 0.33
    sxx: E/(1 - nu^2)*(u_x + nu*v_y)
    syy: E/(1 - nu^2)*(v_y + nu*u_x)
    sxy: E/(2 + 2*nu)*(u_y + v_x)
  shapes:
    hole: disk([0.12, 0.05], 0.025)
  region: box - hole
  equations:
    - sxx_x + sxy_y = 0
    - sxy_x + syy_y = 0
  conditions:
    - u = 0 on x = 0
    - v = 0 on x = 0
    - sxx = 0 on x = 0.2
    - sxy = -2e9*y*(0.1 - y) on x = 0.2
    - sxx*n_x + sxy*n_y = 0 on rest
    - sxy*n_x + syy*n_y = 0 on rest
