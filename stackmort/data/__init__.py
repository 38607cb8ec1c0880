"""Deaths and exposures by age and year, and the readers that produce them."""
