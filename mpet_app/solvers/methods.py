"""The solver for each `solver.method`."""

from mpet_app.solvers.base import Solver
from mpet_app.solvers.direct import Direct
from mpet_app.solvers.minres import MinRes
from mpet_app.solvers.plain import Plain
from mpet_app.solvers.recycled import Recycled

METHODS: dict[str, type[Solver]] = {
    "fixed_stress": Recycled,
    "plain": Plain,
    "minres": MinRes,
    "direct": Direct,
}
