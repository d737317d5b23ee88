# A pumping test in fissured rock: the double porosity of Warren and Root.
#
# This is the plan of a confined aquifer, 50 m thick, from which a well draws 10 L/s. Pressures are
# changes since pumping began. The fissures carry the flow, and the blocks between them hold nearly
# all of the water. Every parameter is illustrative.
mesh: {file: ../../meshes/aquifer.vtu}
solid: rigid  # The storage includes the rock's own.
networks:
  fissures: {storage: 2.0e-11, conductivity: 1 D/cP}
  blocks: {storage: 1.0e-9, conductivity: 1.0e-3 mD/cP}
transfer:
  fissures: {blocks: 1.0e-13}
wells:
  # In 2D a rate is per unit depth.
  pump: {at: [0, 0], rate: {fissures: -0.2 L/s/m}}
time: {scheme: bdf2, dt: 0.02, growth: 1.15, end: 3 day}
output:
  units: [kPa, h]
  probes: {near: [10, 0], far: [40, 0]}
