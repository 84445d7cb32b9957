# A fin of a given cross-section: which length carries the most heat, and how much does that vary with h?
data:
  domain: {x: [0, L]}
  fields: [T]
  parameters:
    L: [0.02, 0.12]
    h: {mean: 50, std: 5}
  define: {k: 200, d: 1e-4/L}
  equations:
    - k*d*T_xx = 2*h*T
  conditions:
    - T = 80 on x = 0
    - T_n = 0 on x = L
  quantities:
    heat: integral(k*d*T_n on x = 0)
    coldest: minimum(T)
  design:
    maximize: heat
    subject_to: [coldest >= 45]
