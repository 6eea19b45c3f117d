"""The LETKF's arithmetic on arrays, in NumPy and Numba."""
