"""How an edge changes with time, with a state, or with its source's last interval.

Each of those divides the data into levels. Starting from the static fit, ``couplings``,
``transmissions`` and ``intervals`` measure an edge at each level. ``curves`` then tests whether the
measurements differ, and gives their band.
"""
