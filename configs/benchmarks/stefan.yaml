# Ice at its melting point is warmed from one end, and takes up its latent heat: Stefan's problem, in one domain.
data:
  domain: {x: [0, 1.5], t: [0, 1]}
  fields: [T]
  define: {lam: 0.6200626333135955}
  equations:
    - diff(T + where(T > 0, 1, 0), t) = T_xx
  conditions:
    - T = 1 on x = 0
    - T = 0 on x = 1.5
    - T = 0 on t = 0
  exact:
    T: max(0, 1 - erf(x/(2*sqrt(max(t, 1e-12))))/erf(lam))
