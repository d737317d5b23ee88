# What runs when the command line names no file. The case comes last, so that it may choose a solver.
defaults:
  - solver: fixed_stress
  - case: brain
