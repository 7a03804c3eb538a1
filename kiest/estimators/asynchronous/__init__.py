"""Estimators for spins that are each redrawn at their own random times."""
