"""Chooses where each time step ends, and how it evaluates the inputs that vary in time.

    given      prescribed steps, which average an input that they cannot resolve
    shape      tells `given` whether an input is smooth, has a kink or jumps in each step
    adaptive   steps that are chosen by an error estimate
    events     ends adaptive steps on output times and jumps, and lets them skip no pulse
    signals    an input as a function of time, with its kinks, jumps and quadrature
    switches   finds the kinks and jumps of an expression

An *input* is a load or a coefficient, and a *signal* is its sampled form. A *corner* is a time at
which an input jumps or has a kink. A *switch* is one at which an expression changes its branch.
"""
