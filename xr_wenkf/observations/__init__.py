"""Observations from the user's tables to innovations: matching, locating and screening."""
