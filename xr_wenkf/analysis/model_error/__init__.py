"""Additive inflation in a cycle: its noise, its size, and a cap on the spread."""
