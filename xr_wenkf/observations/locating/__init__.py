"""Where each observation lies in the model: in time, on the grid and among the levels."""
