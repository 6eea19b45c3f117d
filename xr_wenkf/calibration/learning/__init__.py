"""What an analysis learns from its innovations for the next cycle, and how that one uses it."""
