"""Numerical kernels on plain arrays: transforms, smoothers, noise and solvers."""
