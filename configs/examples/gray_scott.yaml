# Two chemicals react and diffuse, and a drop of one divides into spots.
data:
  domain: {x: [-0.3, 0.3], y: [-0.3, 0.3], t: [0, 1000]}
  fields: [u, v]
  define:
    feed: 0.03
    kill: 0.062
    drop: exp(-(x/0.07)^2 - (y/0.04)^2)
  equations:
    - u_t = 2e-5*laplace(u) - u*v^2 + feed*(1 - u)
    - v_t = 1e-5*laplace(v) + u*v^2 - (feed + kill)*v
  conditions:
    - u_n = 0 on boundary
    - v_n = 0 on boundary
    - u = 1 - drop/2 on t = 0
    - v = drop/2 on t = 0
