from stackmort.catalogue.window import without_years as without_years
