"""What files of lives and files of members have in common: a row for each person."""
