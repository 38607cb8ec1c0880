"""Leave-future-out validation, the weighting rules and the ensemble."""
