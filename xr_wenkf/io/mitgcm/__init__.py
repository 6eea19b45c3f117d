"""MITgcm's binary files: `records` has their bytes, `pickups` their fields, `grid` positions."""
