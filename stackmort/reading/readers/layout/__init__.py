"""From a sheet of cells to its header, axes and columns, and on to numbers by age and year."""
