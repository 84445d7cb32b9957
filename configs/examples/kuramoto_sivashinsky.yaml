# A flame front on a ring: a smooth start breaks up into chaos.
data:
  domain: {x: [0, 16*pi], t: [0, 100]}
  equations:
    - u_t + u*u_x + u_xx + u_xxxx = 0
  conditions:
    - periodic in x
    - u = cos(x/8) + sin(x/4 + 1)/2 on t = 0
