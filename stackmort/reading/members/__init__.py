"""Files of members, whose pensions are to be valued."""
