# Fixed-stress sweeps, accelerated and recycled across steps (the default).
method: fixed_stress
L: auto
