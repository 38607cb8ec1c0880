"""What the words, numbers and years in cells mean."""
