# The lowest tones of a round drum. The values of k are zeros of Bessel's functions, and most occur twice.
data:
  domain: {x: [-1, 1], y: [-1, 1]}
  shapes:
    skin: disk([0, 0], 1)
  region: skin
  modes: {eigenvalue: k, count: 8}
  equations:
    - -laplace(u) = k^2*u
  conditions:
    - u = 0 on boundary
