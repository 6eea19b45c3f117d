"""The analysis: solve in observation space, then spread to every field."""
