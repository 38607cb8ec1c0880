"""What the numbers, dates and years in cells mean."""
