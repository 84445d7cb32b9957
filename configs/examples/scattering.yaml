# A plane wave meets an oval rod of lossy glass. E is the complex scattered field, and the rim absorbs it.
data:
  domain: {x: [-2, 2], y: [-2, 2]}
  fields: [E]
  shapes:
    air: disk([0, 0], 2)
    rod: ellipse([0, 0], [0.7, 0.4])
  region: air
  define:
    k: 5
    eps: where(in rod, 2.5 + 0.1*i, 1)
    incident: exp(i*k*x)
  equations:
    - laplace(E) + k^2*eps*E = -k^2*(eps - 1)*incident
  conditions:
    - E_n = (i*k - 1/4)*E on air
  quantities:
    absorbed: integral(k*im(eps)*abs(E + incident)^2)
    focus: maximum(abs(E + incident))
