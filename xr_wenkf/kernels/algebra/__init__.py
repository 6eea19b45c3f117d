"""The linear algebra of the Kalman update: local solves and iterative solvers."""
