"""Fit a Calibration to a sample of the innovations. `choice.py` leads through the other modules."""
