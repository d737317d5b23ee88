"""Every term of the weak form and every output functional, in UFL, and the paper's rescaling."""
