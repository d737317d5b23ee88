name: format_1
mesh:
  file: /gone/square.msh
  unit: m
  refine: 0
solid:
  lam: 2.0
  mu: 1.0
  body_force: [-10*t, 2.5*t]
networks:
  a:
    alpha: 1.0
    storage: 0.5
    conductivity: 1.0
    source: "0.5*(1+x+2*y) + 3*x + t*(1+x+y)"
    initial: 0.0
  b:
    alpha: 0.5
    storage: 1.0
    conductivity: 1.0
    source: "y + 1.5*x - t*(1+x+y)"
    initial: 0.0
transfer:
  a:
    b: 1.0
regions:
  hard:
    solid:
      mu: 1.0
boundaries:
  all:
    displacement: [t*x*x, t*x*y]
    pressure:
      a: "t*(1+x+2*y)"
      b: t*y
  top:
    pressure:
      b:
        compartment: sac
compartments:
  sac:
    compliance: 2.0
    resistance: 1.0
    outlet:
      table: /gone/outlet.csv
      column: p
      periodic: false
    inflow: 2 + 2*t
    initial: 0.0
time:
  dt: 0.5
  end: 1.0
  growth: 1.0
  start: given
discretization:
  degree: 2
  displacement: BDM
solver:
  method: fixed_stress
  rtol: 1.0e-10
  max_iterations: 200
  L: auto
  linear: auto
  recycle: true
output:
  every: 0
  figures: false
  overwrite: false
  probes:
    inside: [1.5, 0.25]
