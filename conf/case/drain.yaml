# An embankment in three lifts, on soft clay with vertical sand drains.
#
# The mesh is the section of the cylinder of clay that one drain serves. Driving the drain has
# smeared the clay around it, which is less permeable there. The ground starts at rest, and each lift
# is placed over ten days. Every parameter is illustrative.
mesh:
  box: {size: [1.5, 6], cells: [15, 40]}
  axisymmetric: true
discretization: {degree: 2}
gravity: [0, -9.81]
solid: {E: 2 MPa, nu: 0.3, density: 16 kN/m^3, initial_stress: {k0: 0.6}}
networks:
  water: {hydraulic_conductivity: [2.0e-4 m/day, 1.0e-4 m/day], water_table: 6 m}
regions:
  smear: {where: x < 0.4, networks: {water: {hydraulic_conductivity: 1.0e-4 m/day}}}
  sand: {where: x < 0.2, networks: {water: {hydraulic_conductivity: 5 m/day}}}
boundaries:
  all: {normal_displacement: 0}
  top:
    normal_load: {value: "30 * min(t / (10 day), 1)", unit: kPa}
    head: {water: 6 m}
stages:
  second_lift: {from: 60 day, ramp: 10 day, boundaries: {top: {normal_load: 60 kPa}}}
  third_lift: {from: 120 day, ramp: 10 day, boundaries: {top: {normal_load: 90 kPa}}}
time: {scheme: bdf2, dt: 3 h, end: 240 day}
output:
  probes: {surface: [1.5, 6], between_drains: [1.5, 3]}
  probe_fields: [head]
  units: [kPa, mm, day]
