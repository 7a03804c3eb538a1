"""One multinomial regression for each unit, on the shared solver.

The inputs are one column of ±1 for each state of each unit. A unit with q states has q - 1 fields
η_k, each linear in the inputs, and its states have the log odds Σ_k Q[a, k] η_k. The columns of Q
are orthonormal and each sums to zero, so the couplings sum to zero over the target's states, and a
ridge on the parameters is a ridge on the couplings.

The parameters of a block have shape (n_fields · size, 16), with one field after another.

``problem`` lays out the states and converts the result, ``objective`` evaluates the loss with the
``kernels``, and ``significance`` tests each pair. The steps are those of ``solvers.regression``.
"""
