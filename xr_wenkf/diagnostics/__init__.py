"""Ways to see what the filter does: coefficients, spectra, covariances, checks and plots."""
