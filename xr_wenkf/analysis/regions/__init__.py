"""The LETKF for more observations than one process should hold, region by region."""
