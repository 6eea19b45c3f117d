"""The choices made from coordinates and sizes before the steps run: grids, tiles and solver."""
