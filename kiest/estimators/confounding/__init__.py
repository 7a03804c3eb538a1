"""The test of ``null="auto"``: the plain test, made as cautious as the data show that it must be.

If the fit leaves something out, each edge is tested again in a model that allows for it. Wherever
the plain test guards against something else, the more cautious z stands. The column "predictive_z"
has the result before, and "z" after, what a hidden shared input could explain is taken off.
"""
