"""Data with a known truth, for the benchmarks of accuracy and for the tests."""
