"""N regressions on one design, solved 16 spins at a time.

``outcomes`` and ``losses`` say what is predicted, ``objective`` evaluates it, ``newton``,
``gradient`` and ``symmetric`` minimise it, and ``solve`` spreads the blocks over workers.
"""
