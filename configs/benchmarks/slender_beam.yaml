# A cantilever in plane stress, a hundred times as long as it is deep. Bending leaves next to no residual.
# The exact solution is Timoshenko and Goodier's, for a parabolic shear load P at the free end.
data:
  domain: {x: [0, L], y: [-D/2, D/2]}
  fields: [u, v]
  define:
    L: 1
    D: 0.01
    E: 2.1e11
    nu: 0.3
    P: 100
    I: D^3/12
    sxx: E/(1 - nu^2)*(u_x + nu*v_y)
    syy: E/(1 - nu^2)*(v_y + nu*u_x)
    sxy: E/(2*(1 + nu))*(u_y + v_x)
  equations:
    - diff(sxx, x) + diff(sxy, y) = 0
    - diff(sxy, x) + diff(syy, y) = 0
  conditions:
    - u = -P*y/(6*E*I)*(2 + nu)*(y^2 - D^2/4) on x = 0
    - v = P/(2*E*I)*nu*y^2*L on x = 0
    - sxx = 0 on x = L
    - sxy = P/(2*I)*(D^2/4 - y^2) on x = L
    - syy = 0 on y = -D/2 and y = D/2
    - sxy = 0 on y = -D/2 and y = D/2
  exact:
    u: -P*y/(6*E*I)*((6*L - 3*x)*x + (2 + nu)*(y^2 - D^2/4))
    v: P/(6*E*I)*(3*nu*y^2*(L - x) + (4 + 5*nu)*D^2*x/4 + (3*L - x)*x^2)
