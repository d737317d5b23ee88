"""Krylov subspace recycling: the iterations of earlier time steps solve most of each new one.

A step's unknowns x = (u, v, p) are the displacement, the Darcy fluxes and the pressures. The block
rows E and M of its matrix give

    E x = b        momentum and Darcy's law, under the loads b,
    M x = g        the mass equations, where g holds the sources and the last step's stored fluid.

A *sweep* S(b, r) is one fixed-stress iteration: a flow solve, and then an elasticity solve. It
solves the first line exactly, and the second roughly, for g = r. Each result is kept as a
*snapshot*, with its *image* M x. There are two kinds:

    particular solution    S(b_j, 0), for each vector b_j of a basis of the loads so far,
    search direction       S(0, r), for a residual r of the mass equations.

Let X and Z have these as their columns. For the loads b = Σ a_j b_j and for any y, the sum

    x = X a + Z y

satisfies the first line. A step takes the y that minimises ‖Λ^(-1/2) (g - M X a - M Z y)‖. If that
residual is too large, it is swept and becomes one more search direction. This is the generalised
conjugate residual method (GCR), with the sweep as its preconditioner, and with a search space that
lasts from step to step.

Images and right-hand sides are held as *coordinates* in one orthonormal basis, and a solution as
its *coefficients* on the snapshots. So a step that needs no sweep works only on short vectors.
The code calls a the *amplitudes*, and y the *weights*.

On a large mesh the basis is orthonormal only in a random sketch, which keeps every length to within
known bounds. A step must then meet its tolerance with the worst of these bounds.

The other symbols are those of Hong, Kraus, Lymbery and Wheeler (arXiv:1812.11809), as
`physics.scaling` makes them. Pressures are stored as values at *points*, the dofs of their space.

    Λ              the weight of the pressures in the parameter-robust norm
    Λ1, Λ2, Λ_L    its parts for transfer, storage and the stabilisation L
    R_i, α_i       network i's scaled conductivity and Biot coefficient (`Scaling.a`)
    A, B           the elasticity matrix, and the divergence of u
    θ_i            the factor by which network i's flux changes with the operator

`StepOperator.weigh` applies Λ^(-1/2), so that Euclidean lengths are Λ⁻¹ norms, and `unweigh` undoes
that. The product of `dual(p)` with `weigh(r)` is the L² product (p, r).

`solvers.fixed_stress` has the iteration. The modules here are, from the top down:

    recycler         keeps all of this from step to step, and compresses it when it grows
    preconditioner   makes new snapshots, and refactorises the flow when that saves time
    inclusions       deflates the slow modes of confined soft inclusions
    space            holds X and Z, and solves the least-squares problem
    displacements    finds u by Galerkin projection, where elasticity solves are expensive
    images, terms    hold M x term by term, so that it can follow a new step size or coefficient
    loads            finds the basis b_j and the amplitudes a_j
    orthonormal, sketched    hold a basis, and give the coordinates of vectors
    snapshots, rows          store the long vectors
"""
