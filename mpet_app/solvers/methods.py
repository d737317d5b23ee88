"""The solver for each `solver.method`."""

from mpet_app.solvers.base import Solver
from mpet_app.solvers.direct import Direct
from mpet_app.solvers.fixed_stress import FixedStress
from mpet_app.solvers.minres import MinRes
from mpet_app.solvers.plain import Plain

METHODS: dict[str, type[Solver]] = {
    "fixed_stress": FixedStress,
    "plain": Plain,
    "minres": MinRes,
    "direct": Direct,
}
