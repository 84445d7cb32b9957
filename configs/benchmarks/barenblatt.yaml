# A mound of gas spreads in a porous plane, with a kink at its edge: Barenblatt's solution.
data:
  domain: {x: [-2, 2], y: [-2, 2], t: [1, 8]}
  define: {B: "max(0, 1/16 - (x^2 + y^2)/(16*sqrt(t)))/sqrt(t)"}
  equations:
    - u_t = laplace(u^2)
  conditions:
    - u = 0 on boundary
    - u = B on t = 1
  exact: {u: B}
