"""Every term of the weak form and every output functional, in UFL, and the paper's rescaling.

For all w, z_i and q_i, with the boundary terms of `boundaries`:

    a_h(u, w) - Σ (α_i p_i, div w)                                  = (f + ρ g, w) - (σ₀, ε(w))
    (K_i⁻¹ v_i, z_i) - (p_i, div z_i)                               = (ρ_i g, z_i)
    (c_i ṗ_i + α_i div u̇ + div v_i + Σ β_ij (p_i - p_j), q_i)       = (s_i, q_i)

A well adds Q q_i(x) to the last line's right.

`momentum`, `darcy` and `mass` hold these three lines. Stress is positive in tension, pressure in
compression, a source injects, and n points outward. Every term is in physical units; `scaling`
says what each equation and unknown is then divided by.
"""
