"""Numerical methods. They know arrays, and nothing of scikit-learn."""
