"""Estimators for spins that are all redrawn at every step."""
