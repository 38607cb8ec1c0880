"""Workers, progress and atomic files."""
