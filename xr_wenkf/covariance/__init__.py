"""Models of the forecast covariance B: operators that are applied and never stored."""
