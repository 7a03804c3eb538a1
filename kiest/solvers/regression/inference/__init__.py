"""Standard errors, likelihood ratios and the Laplace approximation of a fit."""
