"""What names and attributes mean: roles of coordinates, labels, masks, dates and units."""
