"""The analysis. algorithm.py lists its steps, and each step has a module of its own name."""
