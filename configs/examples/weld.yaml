# A torch weaves along a steel sheet 2 mm thick, which loses heat to the air. SI units.
data:
  domain: {x: [0, 0.06], y: [-0.015, 0.015], t: [0, 5]}
  fields: [T]
  define:
    thickness: 2e-3
    spot: 2e-3
    distance2: (x - 0.01 - 0.008*t)^2 + (y - 0.003*sin(2*t))^2
    torch: 400*exp(-distance2/spot^2)/(pi*spot^2)
  equations:
    - 7850*500*T_t = 40*laplace(T) + (torch - 50*(T - 293))/thickness
  conditions:
    - T_n = 0 on boundary
    - T = 293 on t = 0
