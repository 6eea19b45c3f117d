"""Linear algebra for the solve with a covariance B."""
