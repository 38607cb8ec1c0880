"""Life tables and what follows from them, computed draw by draw."""

from stackmort.actuarial.annuities import annuity
from stackmort.actuarial.exports import summarise, write_death_probabilities
from stackmort.actuarial.life_tables import (
    death_probability,
    life_expectancy,
    life_table,
    survival_probability,
)

__all__ = [
    "annuity",
    "death_probability",
    "life_expectancy",
    "life_table",
    "summarise",
    "survival_probability",
    "write_death_probabilities",
]
