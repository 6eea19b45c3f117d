"""Tests that reject observations, and the averaging into superobs."""
