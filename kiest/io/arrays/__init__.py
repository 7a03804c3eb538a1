"""Named arrays in MAT, NumPy and HDF5 files."""
