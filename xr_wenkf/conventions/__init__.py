"""What each model and format calls things, and how its true levels follow from what it stores."""
