# Groundwater beside a river. One well pumps, and another returns half as much. The other sides are closed.
data:
  domain: {x: [0, 1000], y: [0, 600]}
  fields: [h]
  define:
    T: 0.01
    pump: 0.04*delta(x - 350)*delta(y - 380)
    recharge: 0.02*delta(x - 750)*delta(y - 200)
  equations:
    - -T*laplace(h) = recharge - pump
  conditions:
    - h = 20 on x = 0
    - h_n = 0 on rest
  quantities:
    from_river: integral(T*h_n on x = 0)
