# Ten waves of heat along one side, which conducts far less than the other.
data:
  domain: {x: [0, 1], y: [0, 1], t: [0, 5]}
  equations:
    - u_t = u_xx/(500*pi)^2 + u_yy/pi^2
  conditions:
    - u = 0 on boundary
    - u = sin(20*pi*x)*sin(pi*y) on t = 0
  exact:
    u: sin(20*pi*x)*sin(pi*y)*exp(-(1 + (20/500)^2)*t)
