"""The estimator families. Each estimator says which problem to solve, and stores the result."""
