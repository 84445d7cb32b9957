# The flow of cavity.yaml for every Reynolds number from 100 to 1,000.
data:
  domain: {x: [0, 1], y: [0, 1]}
  fields: [u, v, p]
  parameters: {Re: [100, 1000]}
  equations:
    - momentum_x: u*u_x + v*u_y + p_x = laplace(u)/Re
    - momentum_y: u*v_x + v*v_y + p_y = laplace(v)/Re
    - mass: u_x + v_y = 0
  conditions:
    - lid: u = 4*x*(1 - x) on y = 1
    - u = 0 on rest
    - v = 0 on boundary
    - p = 0 on x = 0, y = 0
