# Robertson's three reactions, whose rates lie nine powers of ten apart.
data:
  domain: {t: [0, 1e4]}
  fields: [a, b, c]
  equations:
    - a_t = 1e4*b*c - 0.04*a
    - b_t = 0.04*a - 1e4*b*c - 3e7*b^2
    - c_t = 3e7*b^2
  conditions:
    - a = 1 on t = 0
    - b = 0 on t = 0
    - c = 0 on t = 0
