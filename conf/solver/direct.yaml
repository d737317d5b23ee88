# The whole three-field system, factored by MUMPS.
method: direct
