"""Fit the errors, the spread, biases and a static covariance. docs/method.md gives the method."""
