"""Testing couplings where the kinetic Ising model leaves something out.

``memory`` adds each unit's own past and the response to any repeats to a fitted model. That stands
in for subjects, drift, bursts and refractoriness. ``surprises`` then tests whether what could not
be foreseen of a source helps to foresee the target. ``same_step`` measures what the units still
share within a step, and takes off the tests whatever a hidden input would explain.

``swaps`` and ``covariates`` do the same for self-couplings and for covariates.
"""
