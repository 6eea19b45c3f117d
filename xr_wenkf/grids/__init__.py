"""The grids of an ensemble: how they are detected, ordered, measured and interpolated."""
