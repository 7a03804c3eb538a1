"""Symmetric couplings that reproduce the equal-time means and covariances."""
