"""SmoothAPC: the log death rate as one Gaussian field over age, period and cohort."""

from stackmort.models.smooth_apc.model import SmoothAPC

__all__ = ["SmoothAPC"]
