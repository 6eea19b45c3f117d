"""What is known of each model and format: the descriptions, as data, and how they are read."""
