"""The libraries that can factor a symmetric matrix, and the order in which they are tried."""

from petsc4py import PETSc

from mpet_app.solvers.blocks.options import Options

_CHOLESKY: Options = {"ksp_type": "preonly", "pc_type": "cholesky"}
# On one rank, CHOLMOD factors and solves in about half the time of MUMPS.
_CHOLMOD: Options = {
    **_CHOLESKY,
    "pc_factor_mat_solver_type": "cholmod",
    "mat_cholmod_supernodal_switch": 100,  # a sparser factor solves faster column by column
}
_PETSC: Options = {
    **_CHOLESKY,
    "pc_factor_mat_solver_type": "petsc",
    "pc_factor_mat_ordering_type": "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd",
    "pc_factor_shift_type": "none",
}
# PETSc's own Cholesky solves far faster than MUMPS, but factors slowly past so many rows, by the
# mesh's dimension.
_MAX_ROWS_FOR_PETSC = {2: 500_000, 3: 30_000}
_MUMPS: Options = {
    **_CHOLESKY,
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_7": 5,  # nested dissection by METIS
}
_SINGLE_PRECISION: Options = {
    "pc_precision": "single",
    "mat_mumps_cntl_1": 0.0,  # no search for pivots
    "mat_mumps_cntl_4": 1e-6,  # what a pivot that is lost in round-off becomes
    "mat_mumps_icntl_35": 2,  # keep the factor in blocks of low rank,
    "mat_mumps_cntl_7": 1e-5,  # which are this accurate,
    "mat_mumps_icntl_37": 1,  # and likewise the fronts that wait
    "mat_mumps_icntl_49": 2,  # free the workspace afterwards
}
# The mechanics' matrix comes scaled by its shear stiffness, so that the tolerance need not follow
# λ. A solve then gains two digits, which is all that single precision allows at ν = 0.4999.
_COMPRESSED_MECHANICS: Options = {
    **_MUMPS,
    **_SINGLE_PRECISION,
    "mat_mumps_icntl_8": 0,  # no other scaling
    "mat_mumps_icntl_36": 1,  # compress a block before it is divided by the pivots
    "mat_mumps_icntl_37": 0,  # the waiting fronts are quicker to keep whole
}
_TOLERANCE = 2e-4


def factorizations(
    matrix: PETSc.Mat, dim: int, user: Options, single: bool = False, block: int | None = None
) -> list[Options]:
    """The options of each library to try on a positive definite `matrix`, from the fastest on.

    CHOLMOD gives up at a pivot that round-off makes negative, and past 2³¹ entries. MUMPS copes
    with both, so it comes last. A `user` who names a library or sets one's options gets that one.

    Args:
        matrix: Only its size and its communicator count.
        dim: The mesh's dimension.
        user: The options in `solver.petsc`.
        single: Whether the factor should be in single precision, as a preconditioner.
        block: If the dofs come in nodes of this size, MUMPS orders the nodes, which is quicker.
    """
    libraries: list[Options] = [{**mumps(dim, single), **_by_nodes(block)}]
    if matrix.comm.size == 1 and not single and user.get("pc_type") != "lu":
        if has_cholmod():
            libraries.insert(0, _CHOLMOD)
        elif block is None and matrix.getSize()[0] < _MAX_ROWS_FOR_PETSC[dim]:
            libraries.insert(0, _PETSC)
    named = user.get("pc_factor_mat_solver_type")
    if named is None and any(key.startswith(("mat_mumps_", "pc_precision")) for key in user):
        named = "mumps"
    if named is None:
        return libraries
    return [each for each in libraries if each["pc_factor_mat_solver_type"] == named] or [_CHOLESKY]


def mumps(dim: int, single: bool = False) -> Options:
    """The options with which MUMPS factors a symmetric matrix fastest, which may be indefinite.

    A factor in `single` precision is only a preconditioner, and needs a diagonal of ±1.
    """
    if single:
        return {**_MUMPS, **_SINGLE_PRECISION}
    # With no tolerance, block low-rank factoring is exact. Its kernels are faster on large fronts.
    return {**_MUMPS, "mat_mumps_icntl_35": 3} if dim == 3 else _MUMPS


def compressed_mechanics(block: int, contrast: float) -> Options:
    """The options for a factor of the mechanics in single precision, with blocks of low rank.

    The errors of a stiff part load the soft ones, so the tolerance falls with the `contrast` in μ.
    """
    tolerance = {"mat_mumps_cntl_7": _TOLERANCE / contrast**0.5}
    return {**_COMPRESSED_MECHANICS, **tolerance, **_by_nodes(block)}


def _by_nodes(block: int | None) -> Options:
    return {"mat_mumps_icntl_15": -block} if block and block > 1 else {}


def has_cholmod() -> bool:
    """Whether this build of PETSc has it, under either name."""
    return any(map(PETSc.Sys.hasExternalPackage, ("cholmod", "suitesparse")))
