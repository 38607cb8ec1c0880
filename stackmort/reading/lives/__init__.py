"""Files with one row a life, and their deaths and exposure by age and year."""

from stackmort.reading.lives.spells import LIVES_ROLES, holds_lives, starts_like_lives
from stackmort.reading.lives.tabulating import tabulate, tabulate_sexes

__all__ = ["LIVES_ROLES", "holds_lives", "starts_like_lives", "tabulate", "tabulate_sexes"]
