"""A scheme, region or insurer forecast beside its nation."""

from stackmort.models.relative.fit import RelativeFit
from stackmort.models.relative.model import RelativeModel

__all__ = ["RelativeFit", "RelativeModel"]
