import numpy as np


def squared_error(fit, data):
    """The paper's error of the mean log rate after the fit's years: summed over ages, averaged over years."""
    later = np.log(data.rates.sel(year=slice(fit.data.years[-1] + 1, None)))
    return ((fit.distribution().centre(later.sizes["year"]) - later) ** 2).sum("age").mean().item()
