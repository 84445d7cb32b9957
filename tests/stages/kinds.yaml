# Each kind of problem: its `data`, with the known solution as `e`, and the error to reach.
# `steps` and `network` stand where a small network does not reach it in 32 steps.

mixed conditions:
  target: 1e-5
  domain: {x: [0, 1], y: [0, 1]}
  define:
    e: sin(x)*sin(y)
  equations:
    - -laplace(u) = 2*e
  conditions:
    - u = 0 on x = 0 and y = 0
    - u_n + u = diff(e, n) + e on rest

fourth order in SI units:
  target: 1e-7
  domain: {x: [0, 2]}
  define:
    e: -5e3*x^2*(2 - x)^2/24/1.68e6
  equations:
    - 1.68e6*u_xxxx = -5e3
  conditions:
    - u = 0 on boundary
    - u_x = 0 on boundary

second order in time:
  target: 1e-4
  domain: {x: [0, 1], t: [0, 1]}
  define:
    e: sin(pi*x)*cos(pi*t)
  equations:
    - u_tt = u_xx
  conditions:
    - u = 0 on boundary
    - u = e on t = 0
    - u_t = 0 on t = 0

nonlinear coefficient:
  target: 1e-7
  domain: {x: [0, 1]}
  define:
    e: sqrt(1 + 3*x) - 1
  equations:
    - div((1 + u)*grad(u)) = 0
  conditions:
    - u = x on boundary

periodic:
  target: 1e-3
  domain: {x: [0, 1], t: [0, 1]}
  define:
    e: sin(2*pi*(x - t))
  equations:
    - u_t + u_x = 0
  conditions:
    - periodic in x
    - u = e on t = 0

a hole:
  target: 1e-5
  domain: {x: [0, 1], y: [0, 1]}
  shapes:
    d: disk([0.5, 0.5], 0.2)
  region: box - d
  define:
    e: log((x - 0.5)^2 + (y - 0.5)^2)
  equations:
    - laplace(u) = 0
  conditions:
    - u = log(0.04) on d
    - u_n = diff(e, n) on box

a value on part of a face:
  target: 1e-4
  domain: {x: [0, 1], y: [0, 1]}
  define:
    e: sqrt(sqrt((x - 0.5)^2 + y^2) + x - 0.5)
  equations:
    - laplace(u) = 0
  conditions:
    - u = 0 on y = 0 where x < 0.5
    - u_n = 0 on y = 0 where x >= 0.5
    - u_n = diff(e, n) on rest

a jump at a corner:
  target: 1e-3
  domain: {x: [0, 1], y: [0, 1]}
  define:
    e: atan2(y, x)
  equations:
    - laplace(u) = 0
  conditions:
    - u = 0 on y = 0
    - u = pi/2 on x = 0
    - u_n = diff(e, n) on rest

a sudden start:
  target: 1e-3
  steps: 80
  domain: {x: [0, 1], t: [0, 1]}
  define:
    e: erfc(x/sqrt(t))
  equations:
    - u_t = u_xx/4
  conditions:
    - u = 1 on x = 0
    - u = 0 on t = 0
    - u_x = diff(e, x) on x = 1

a hot block:
  target: 3e-3
  steps: 80
  network: {width: 12}
  domain: {x: [-1, 1], t: [0, 1]}
  define:
    e: erf((x + 0.3)/sqrt(t)) - erf((x - 0.3)/sqrt(t))
  equations:
    - u_t = u_xx/4
  conditions:
    - u = where(abs(x) < 0.3, 2, 0) on t = 0
    - u_n = diff(e, n) on boundary

a family:
  target: 3e-4
  domain: {x: [0, 1]}
  parameters:
    k: [1, 6]
  define:
    e: exp(-k*x)
  equations:
    - u_xx = k^2*u
  conditions:
    - u = exp(-k*x) on boundary

three dimensions and time:
  target: 3e-3
  domain: {x: [0, 1], y: [0, 1], z: [0, 1], t: [0, 0.3]}
  define:
    e: exp(-3*t)*cos(x)*cos(y)*cos(z)
  equations:
    - u_t = laplace(u)
  conditions:
    - u = e on x = 0 and t = 0
    - u_n = diff(e, n) on rest

a source on part of a rod:
  target: 1e-6
  domain: {x: [0, 1]}
  define:
    e: where(x < 0.3, 30*x - 50*x^2, 4.5)
  equations:
    - -u_xx = where(x < 0.3, 100, 0)
  conditions:
    - u = 0 on x = 0
    - u_x = 0 on x = 1

a switch in time:
  target: 1e-6
  domain: {t: [0, 3]}
  define:
    e: where(t < 1, 1 - exp(-t), (exp(1) - 1)*exp(-t))
  equations:
    - u_t + u = where(t < 1, 1, 0)
  conditions:
    - u = 0 on t = 0

a wall of two materials:
  target: 1e-3
  domain: {x: [0, 1], t: [0, 0.3]}
  define:
    e: where(x < 0.5, 1, 0.25)*sin(2*pi*x)*exp(-0.4*pi^2*t)
  equations:
    - u_t = div(where(x < 0.5, 0.1, 0.4)*grad(u))/where(x < 0.5, 1, 4)
  conditions:
    - u = 0 on boundary
    - u = e on t = 0

a round inclusion:
  target: 1e-3
  domain: {x: [-1, 1], y: [-1, 1]}
  define:
    e: where(x^2 + y^2 < 0.25, 2*x/11, x - 9/44*x/(x^2 + y^2))
  equations:
    - div(where(sqrt(x^2 + y^2) < 0.5, 10, 1)*grad(u)) = 0
  conditions:
    - u = x - 9/44*x/(x^2 + y^2) on boundary

a stepped beam:
  target: 1e-5
  domain: {x: [0, 1]}
  define:
    e: x^2/2 - x^3/6 - 0.75*where(x < 0.5, x^2/2 - x^3/6, 5/48 + 0.375*(x - 0.5))
  equations:
    - diff(where(x < 0.5, 4, 1)*u_xx, x, x) = 0
  conditions:
    - u = 0 on x = 0
    - u_x = 0 on x = 0
    - u_xx = 0 on x = 1
    - u_xxx = -1 on x = 1

a layer at the outflow:
  target: 1e-4
  domain: {x: [0, 1]}
  define:
    e: x - exp((x - 1)/1e-3)
  equations:
    - u_x = 1e-3*u_xx + 1
  conditions:
    - u = 0 on boundary

layers of reaction at both ends:
  target: 1e-3
  domain: {x: [0, 2]}
  define:
    e: 1 - exp((x - 2)/1e-3) - exp(-x/1e-3)
  equations:
    - u = 1e-6*u_xx + 1
  conditions:
    - u = 0 on boundary

a flux through part of a face:
  target: 1e-3
  domain: {x: [0, 1], y: [0, 1]}
  define:
    e: (y*atan2(y, x - 0.4) - (x - 0.4)*log((x - 0.4)^2 + y^2)/2)/pi
  equations:
    - laplace(u) = 0
  conditions:
    - u_n = where(x < 0.4, -1, 0) on y = 0
    - u_n + u = diff(e, n) + e on rest

a kink in the values on a face:
  target: 1e-3
  domain: {x: [0, 1], y: [0, 1]}
  define:
    r2: (x - 0.5)^2 + y^2
    e: x - 0.5 - (2*(x - 0.5)*atan2(y, x - 0.5) + y*log(r2))/pi
  equations:
    - laplace(u) = 0
  conditions:
    - u = abs(x - 0.5) on y = 0
    - u_n = diff(e, n) on rest

a heater that is switched on:
  target: 3e-3
  domain: {x: [0, 1], t: [0, 1]}
  define:
    s: abs(t - 0.4)
    e: where(t > 0.4, sqrt(s/pi)*exp(-x^2/s) - x*erfc(x/sqrt(s)), 0)
  equations:
    - u_t = u_xx/4
  conditions:
    - u_n = where(t > 0.4, 1, 0) on x = 0
    - u_x = diff(e, x) on x = 1
    - u = 0 on t = 0
