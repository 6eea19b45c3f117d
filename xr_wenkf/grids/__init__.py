"""What the labels of a dataset mean: grids, masks, times and units, and interpolation."""
