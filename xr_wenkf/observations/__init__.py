"""Observations: their sets, their places on the grid, their screening and their errors."""
