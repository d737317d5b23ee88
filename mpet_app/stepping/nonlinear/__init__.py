"""Steps whose conductivity K and transfer β depend on the solution.

The linear operator is *frozen* at some earlier coefficients, so that its factorisation can be kept.
The difference from the true coefficients goes to the right-hand side, as a defect correction
(`discretization.defect_correction`). An iterate z = [x | d | P] has three parts:

    x   the unknowns (u, v, p), which balance momentum and satisfy the frozen Darcy law with d
    d   the correction to Darcy's law that x was computed with
    P   the compartments' pressures

The residual of the true equations is therefore

    defect.darcy(x) - d        and        g + defect.mass(x) - image(x),

where g is the right-hand side of the mass equations, and image(x) their frozen left-hand side.
One iteration evaluates this residual, combines the iterates so far by Anderson's method, and makes
one fixed-stress sweep on what remains. So one loop serves the splitting and the nonlinearity.

    stepper         that loop, and when to refactorise
    extrapolation   a step's first guess
    coefficients    evaluates K and β, and damps an iterate that changes them too much
    frozen          sweeps with the frozen operator
    norm            measures the residual
    progress        detects stagnation, and then falls back to Picard's method
    walls           checks a solution's K and β next to the pressure boundaries
"""

from mpet_app.stepping.nonlinear.stepper import NonlinearStepper

__all__ = ["NonlinearStepper"]
