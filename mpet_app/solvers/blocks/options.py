"""The PETSc options that a case may set.

Some of PETSc's options run Python, load libraries or write files, and people exchange cases. So an
option is passed on only if it is listed here, with a value of the kind that is listed.
"""

import re
from collections.abc import Mapping

from mpet_app.case.messages import nearest, shown
from mpet_app.case.schema.solver import Petsc
from mpet_app.errors import InputError

type Setting = str | int | float | bool | None
type Options = Mapping[str, Setting]

# An option may be meant for a solver inside the preconditioner, as in mg_levels_pc_type.
_INNER_SOLVER = re.compile(r"(mg_levels_(\d+_)?|mg_coarse_|mg_fine_|sub_|redundant_)*")

# These print to the terminal. A value would name a file to write.
_REPORTS = """ksp_converged_reason ksp_converged_rate ksp_monitor ksp_monitor_short
    ksp_monitor_true_residual ksp_monitor_singular_value ksp_view"""

# These take a number, numbers with commas between them, true or false.
_NUMERIC = """ksp_rtol ksp_atol ksp_divtol ksp_max_it ksp_min_it ksp_converged_maxits
    ksp_error_if_not_converged ksp_cg_single_reduction ksp_gmres_restart
    ksp_gmres_modifiedgramschmidt ksp_fcg_mmax ksp_gcr_restart ksp_richardson_scale
    ksp_chebyshev_eigenvalues ksp_chebyshev_esteig ksp_chebyshev_esteig_steps pc_factor_levels
    pc_factor_fill pc_factor_shift_amount pc_factor_zeropivot pc_sor_omega pc_sor_its pc_sor_lits
    pc_sor_symmetric pc_sor_local_symmetric pc_asm_overlap pc_bjacobi_blocks pc_mg_levels
    pc_gamg_threshold pc_gamg_threshold_scale pc_gamg_agg_nsmooths pc_gamg_aggressive_coarsening
    pc_gamg_aggressive_square_graph pc_gamg_coarse_eq_limit pc_gamg_process_eq_limit
    pc_gamg_repartition pc_gamg_reuse_interpolation pc_gamg_parallel_coarse_grid_solver
    pc_gamg_low_memory_threshold_filter pc_hypre_boomeramg_strong_threshold
    pc_hypre_boomeramg_truncfactor pc_hypre_boomeramg_P_max pc_hypre_boomeramg_agg_nl
    pc_hypre_boomeramg_agg_num_paths pc_hypre_boomeramg_max_iter pc_hypre_boomeramg_max_levels
    pc_hypre_boomeramg_max_row_sum pc_hypre_boomeramg_nodal_coarsen
    pc_hypre_boomeramg_grid_sweeps_all pc_hypre_boomeramg_no_CF mat_cholmod_dbound
    mat_cholmod_nmethods mat_cholmod_postorder mat_cholmod_default_nesdis mat_cholmod_print
    mat_cholmod_supernodal_switch"""
# MUMPS's ICNTL(1) to ICNTL(3) choose the files that it prints to, and ICNTL(22) writes the factor.
_MUMPS = [f"mat_mumps_icntl_{k}" for k in range(4, 59) if k != 22]
_MUMPS += [f"mat_mumps_cntl_{k}" for k in range(1, 8)]
_NUMBERS = re.compile(r"[-+.,e0-9]+|true|false", re.IGNORECASE)

_CHOICES = {
    "ksp_type": """preonly cg fcg pipecg groppcg cr minres symmlq gmres fgmres lgmres gcr bcgs
        bcgsl cgs tfqmr richardson chebyshev""",
    "ksp_norm_type": "default none preconditioned unpreconditioned natural",
    "ksp_pc_side": "left right symmetric",
    "ksp_convergence_test": "default skip",
    "pc_type": """none jacobi pbjacobi bjacobi sor eisenstat icc ilu asm gasm cholesky lu redundant
        svd mg gamg hypre ml""",
    "pc_precision": "single double",
    "pc_factor_mat_solver_type": """petsc mumps cholmod superlu superlu_dist umfpack klu pastix
        strumpack mkl_pardiso mkl_cpardiso""",
    "pc_factor_mat_ordering_type": "natural nd metisnd 1wd rcm qmd amd external",
    "pc_factor_shift_type": "none nonzero positive_definite inblocks",
    "pc_jacobi_type": "diagonal rowl1 rowmax rowsum",
    "pc_asm_type": "basic restrict interpolate none",
    "pc_mg_type": "additive multiplicative full kaskade",
    "pc_mg_cycle_type": "v w",
    "pc_gamg_type": "agg classical",
    "pc_hypre_type": "boomeramg euclid ilu parasails pilut",
    "pc_hypre_boomeramg_coarsen_type": "CLJP Ruge-Stueben modifiedRuge-Stueben Falgout PMIS HMIS",
    "pc_hypre_boomeramg_interp_type": "classical direct multipass ext+i ext+i-cc standard FF FF1",
    "pc_hypre_boomeramg_relax_type_all": """Jacobi SOR/Jacobi symmetric-SOR/Jacobi l1scaled-Jacobi
        l1scaled-SOR/Jacobi Chebyshev""",
    "mat_cholmod_factor": "simplicial auto supernodal",
}


def check_options(petsc: Petsc) -> None:
    """Raise `InputError` for the first option or value that is not allowed."""
    for block, options in petsc:
        for name, setting in options.items():
            if objection := _objection(name, setting):
                raise InputError(f"solver.petsc.{block}.{name}: {objection}")


def chooses_solver(options: Options) -> bool:
    """Whether a user's `options` do more than ask for reports."""
    return not set(options) <= set(_REPORTS.split())


def _objection(name: str, setting: Setting) -> str | None:
    option = _INNER_SOLVER.sub("", name, count=1)
    reports, numbers = _REPORTS.split(), _NUMERIC.split() + _MUMPS
    if option in reports:
        return None if setting is None else "it takes no value, so give null. It cannot name a file"
    if option in numbers:
        numeric = setting is None or _NUMBERS.fullmatch(str(setting))
        return None if numeric else f"expected a number, true or false, got {shown(setting)}"
    if option in _CHOICES:
        choices = _CHOICES[option].split()
        if str(setting).lower() in map(str.lower, choices):
            return None
        return f"a case may give only {', '.join(choices)}, and not {shown(setting)}"
    guess = nearest(option, [*reports, *numbers, *_CHOICES])
    return (
        "this is not among the PETSc options that a case may set, since some others run code or "
        "write files. " + (f"Did you mean {guess}?" if guess else "Remove it")
    )
