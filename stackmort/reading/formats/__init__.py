"""From the bytes of a file to sheets of cells, a module for each family of formats."""
