"""The analysis. driver.py is its entry, and algorithm.py lists its steps."""
