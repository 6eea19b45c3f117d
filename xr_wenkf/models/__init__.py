"""What each model and format calls things, and how to compute the true height of its levels."""
