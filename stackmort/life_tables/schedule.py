"""Moved to `stackmort.survival`."""

from stackmort.survival import schedule
from stackmort.survival.schedule import OLD_AGE, SOUND_AGE  # noqa: F401


class Schedule(schedule.Schedule):
    of = schedule.Schedule
