"""Several analyses in a row: forecast cycles, ES-MDA iterations, and a first ensemble."""
