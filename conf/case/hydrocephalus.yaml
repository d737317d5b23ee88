# Obstructive hydrocephalus in a horizontal slice of a brain.
#
# CSF is produced in the ventricles, and drains through the aqueduct to the subarachnoid space.
# Within a day the aqueduct narrows to a tenth of its diameter. The CSF must then seep through the
# tissue, whose conductivity follows its strain.
#
# In 2D, volumes are per unit depth. The slice stands for a depth of 5 cm, so its 0.07 mL/min/cm
# are a production of 0.35 mL/min. All parameters are illustrative, and not a patient's.
mesh:
  file: ../../meshes/slice.msh
  unit: mm
solid:
  E: 10 kPa
  nu: 0.35
networks:
  csf:
    storage: 1.0e-6
    conductivity: 1.6e-11 * exp(4.3 * dilation)
compartments:
  ventricles:
    inflow: 0.07 mL/min/cm
  sas:
    compliance: {elastance: 0.5 cm/mL, reference: 0}
    resistance: 50 mmHg*min*cm/mL
    outlet: 6.5 mmHg
links:
  aqueduct:
    from: ventricles
    to: sas
    # Poiseuille's law: the resistance grows with the inverse fourth power of the diameter.
    resistance: {value: "0.1 / (0.55 + 0.45*cos(pi*min(t/86400, 1)))^4", unit: mmHg*min*cm/mL}
boundaries:
  skull:
    displacement: [0, 0]
    pressure: {csf: {compartment: sas}}
  ventricles:
    normal_load: {compartment: ventricles}
    pressure: {csf: {compartment: ventricles}}
time:
  start: steady
  scheme: bdf2
  dt: 20 min
  end: 30 h
output:
  units: [mmHg, mm, h]
  probes:
    beside_body: [20 mm, 0]
    frontal_horn: [23 mm, 40 mm]
