"""One regression for each spin, all on the same design, solved 16 spins at a time.

Spin i has the field H_i = Σ_j J_ij s_j + b_i, where s holds the inputs of one row of the design.
The solver minimises

    Σ_rows loss(H_i) + ridge / 2 · Σ_j J_ij² + lasso · Σ_j |J_ij|.

A *block* is up to 16 spins, and each of them has a *lane*: one column of every array of shape
``(n, 16)``. The parameters of a block have shape ``(size, 16)``, where ``size`` is n_inputs + 1.
The couplings come first and the intercept last, and in sums over rows s ends in a constant 1.

``predictors`` says what the spins are regressed on, and ``outcomes`` what is predicted. A
``problem`` joins the two. ``objective`` evaluates it for one block by the ``passes`` over the data,
the ``optimisers`` minimise that, and ``solve`` hands the blocks to the workers. ``inference`` gives
the errors and tests of a fit.
"""
