# Burgers' equation from any start of eight Fourier terms. Their sizes fall as in the random starts of
# Wang, Wang and Perdikaris (2021).
data:
  domain: {x: [0, 1], t: [0, 1]}
  parameters:
    a1: [-1, 1]
    b1: [-1, 1]
    a2: [-1, 1]
    b2: [-1, 1]
    a3: [-1, 1]
    b3: [-1, 1]
    a4: [-1, 1]
    b4: [-1, 1]
  define:
    wave1: (a1*sin(2*pi*x) + b1*cos(2*pi*x))/((2*pi)^2 + 25)^2
    wave2: (a2*sin(4*pi*x) + b2*cos(4*pi*x))/((4*pi)^2 + 25)^2
    wave3: (a3*sin(6*pi*x) + b3*cos(6*pi*x))/((6*pi)^2 + 25)^2
    wave4: (a4*sin(8*pi*x) + b4*cos(8*pi*x))/((8*pi)^2 + 25)^2
  equations:
    - u_t + u*u_x = 0.01*u_xx
  conditions:
    - periodic in x
    - u = 1768*(wave1 + wave2 + wave3 + wave4) on t = 0
