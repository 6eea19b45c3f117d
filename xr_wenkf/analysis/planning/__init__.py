"""What coordinates and sizes settle before the steps run: grids, tiles, and the kind of solver."""
