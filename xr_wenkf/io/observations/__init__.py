"""Observation files. Each product or format has one file that recognises and reads it."""
