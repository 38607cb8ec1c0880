"""The schema for deaths, exposures, populations and rates by age and year."""
