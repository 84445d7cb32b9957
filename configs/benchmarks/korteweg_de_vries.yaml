# A cosine breaks up into solitons (Zabusky and Kruskal).
data:
  domain: {x: [-1, 1], t: [0, 1]}
  equations:
    - u_t + u*u_x + 0.022^2*u_xxx = 0
  conditions:
    - periodic in x
    - u = cos(pi*x) on t = 0
