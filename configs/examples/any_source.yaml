# Diffusion and reaction from any smooth source, as in Wang, Wang and Perdikaris (2021).
data:
  domain: {x: [0, 1], t: [0, 1]}
  parameters:
    f(x): {mean: 0, std: 1, length: 0.2}
  equations:
    - u_t = 0.01*u_xx + 0.01*u^2 + f
  conditions:
    - u = 0 on boundary
    - u = 0 on t = 0
