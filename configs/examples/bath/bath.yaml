# A hot steel tube warms a bath. Its heat capacity and the heat transfer along it are fitted to readings.
# scripts/bath_data.py makes the three files, with c = 3.6e6 and h = 200 - 50*cos(10*pi*z).
data:
  domain: {r: [0.02, 0.05], z: [0, 0.1], t: [0, 60]}
  coordinates: cylindrical
  fields: [T, T_bath(t)]
  tables:
    k(T): steel.csv
    T0(r, z): start.xlsx
  unknowns:
    c: {guess: 4e6, min: 0}
    h(z): 100
  observations: thermocouples.csv
  equations:
    - c*T_t = div(k*grad(T))
    - 2e3*diff(T_bath, t) = integral(h*(T - T_bath) on r = 0.05)
  conditions:
    - -k*T_n = h*(T - T_bath) on r = 0.05
    - T_n = 0 on rest
    - T = T0 on t = 0
    - T_bath = 293 on t = 0
  quantities:
    mean_temperature: integral(T)/integral(1)
