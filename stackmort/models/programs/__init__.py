"""A researcher's own program, in Stan or Pyro, as a model."""
