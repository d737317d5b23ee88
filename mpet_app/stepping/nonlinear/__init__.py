"""Steps whose K and β depend on the solution.

The operator is frozen at some earlier coefficients, and the true ones enter as the loads of
`discretization.departure`. An iterate z = [x | d | P] holds the unknowns x, which balance momentum
under the compartments' pressures P, and satisfy the frozen Darcy law with the extra load d. What is
left of the true equations is therefore

    departure.darcy(x) - d        and        g + departure.mass(x) - image(x).

One iteration evaluates this residual, combines the iterates so far by Anderson's method, and makes
one fixed-stress sweep on what remains. So one loop serves the splitting and the nonlinearity.
"""

from mpet_app.stepping.nonlinear.stepper import NonlinearStepper

__all__ = ["NonlinearStepper"]
