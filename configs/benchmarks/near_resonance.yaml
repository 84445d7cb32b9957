# Helmholtz's equation, 1e-4 from its first eigenvalue. That mode is half of the answer and next to none of the source.
data:
  domain: {x: [0, 1], y: [0, 1]}
  define:
    gap: 1e-4
    first: sin(pi*x)*sin(pi*y)
    second: sin(2*pi*x)*sin(2*pi*y)
  equations:
    - laplace(u) + (2*pi^2 - gap)*u = -gap*first - (6*pi^2 + gap)*second
  conditions:
    - u = 0 on boundary
  exact:
    u: first + second
