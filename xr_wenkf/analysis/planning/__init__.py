"""What the labels settle before any value is read: grids, tiles, and the kind of solver."""
