# Water drives oil out of a porous rock. The flux is not convex, so a fan ends in a shock (Buckley and Leverett).
data:
  domain: {x: [0, 1], t: [0, 0.6]}
  fields: [s]
  define:
    v: x/max(t, 1e-9)
  equations:
    - s_t + diff(s^2/(s^2 + (1 - s)^2), x) = 0
  conditions:
    - s = 1 on x = 0
    - s = 0 on t = 0
  exact:
    s: where(v < (1 + sqrt(2))/2, (1 + sqrt(abs(4/(1 + sqrt(1 + 4*v)) - 1)))/2, 0)
