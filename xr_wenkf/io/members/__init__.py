"""Member files: opened as one lazy ensemble, and written back as restart files."""
