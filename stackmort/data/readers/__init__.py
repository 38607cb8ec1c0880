"""The steps from a file to grids of numbers: source, sheet, table, series, combination, checks."""
