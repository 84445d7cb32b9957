# Burgers' equation for every viscosity from 0.01 to 0.1.
data:
  domain: {x: [-1, 1], t: [0, 1]}
  parameters: {nu: [0.01, 0.1]}
  equations:
    - u_t + u*u_x = nu*u_xx
  conditions:
    - u = 0 on boundary
    - u = -sin(pi*x) on t = 0
