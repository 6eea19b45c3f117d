"""The filter with a covariance B: its models, which are never stored whole, and its solve."""
