# What runs when the command line chooses no case or no solver.
defaults:
  - case: brain
  - solver: fixed_stress
