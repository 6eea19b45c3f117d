"""Files: members and observations in, restart files out."""
