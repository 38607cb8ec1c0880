"""Moved to `stackmort.survival`."""

from stackmort.survival.intervals import dying, remaining, split_groups  # noqa: F401
