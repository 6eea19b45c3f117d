"""Statistics of an ensemble: anomalies, correlations, shifts, noise and anamorphosis."""
