# Sod's tube: a membrane bursts between a dense gas and a thin one. A shock and a contact run right, and a fan runs left.
data:
  domain: {x: [0, 1], t: [0, 0.2]}
  fields: [rho, m, E]
  define:
    p: 0.4*(E - m^2/(2*rho))
    # The exact density, velocity and pressure, which depend on x and t only through s.
    s: (x - 0.5)/max(t, 1e-12)
    c: (sqrt(1.4) - 0.2*s)/1.2
    R: where(s < -1.183216, 1, where(s < -0.070273, (c/sqrt(1.4))^5, where(s < 0.927453, 0.426319, where(s < 1.752156, 0.265574, 0.125))))
    V: where(s < -1.183216, 0, where(s < -0.070273, s + c, where(s < 1.752156, 0.927453, 0)))
    P: where(s < -0.070273, R^1.4, where(s < 1.752156, 0.303130, 0.1))
  equations:
    - rho_t + m_x = 0
    - m_t + diff(m^2/rho + p, x) = 0
    - E_t + diff((E + p)*m/rho, x) = 0
  conditions:
    - m = 0 on boundary
    - rho = where(x < 0.5, 1, 0.125) on t = 0
    - m = 0 on t = 0
    - E = where(x < 0.5, 2.5, 0.25) on t = 0
  exact: {rho: R, m: R*V, E: P/0.4 + R*V^2/2}
