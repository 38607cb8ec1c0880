"""The model of steps.stan in Pyro, with the first year's index fixed at zero."""

import pyro
import torch
from pyro.distributions import LogNormal, Normal, Poisson


def model(deaths, exposure, horizon):
    ages, years = deaths.shape
    with pyro.plate("ages", ages):
        level = pyro.sample("level", Normal(-4.0, 2.0))
    drift = pyro.sample("drift", Normal(0.0, 0.03))
    scale = pyro.sample("scale", LogNormal(-4.0, 0.5))
    past = pyro.sample("past", Normal(drift, scale).expand([years - 1]).to_event(1))
    future = pyro.sample("future", Normal(drift, scale).expand([horizon]))
    log_rate = level[:, None] + torch.cat([torch.zeros(1), past, future]).cumsum(0)
    pyro.sample("deaths", Poisson(exposure * log_rate[:, :years].exp()).to_event(2), obs=deaths)
    return log_rate[:, years:]
