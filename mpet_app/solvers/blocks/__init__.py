"""The flow and mechanics blocks of a sweep, solved in PETSc by factors or by multigrid."""
