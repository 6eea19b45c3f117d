"""Observations on their way to the solve: sets, variables, placements and innovations."""
