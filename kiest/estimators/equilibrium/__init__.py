"""Estimators that treat the rows as draws from a Gibbs distribution."""
