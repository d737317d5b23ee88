# MinRes on the whole system, with the paper's block-diagonal preconditioner.
method: minres
max_iterations: 1000
