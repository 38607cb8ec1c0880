"""Bayesian mortality forecasts, averaged by how well each model forecast years it had not seen."""
