"""Life tables and what a demographer takes from them, computed draw by draw."""

from stackmort.life_tables.exports import summarise, write_death_probabilities
from stackmort.life_tables.functions import (
    death_probability,
    life_disparity,
    life_expectancy,
    life_table,
    survival_probability,
)

__all__ = [
    "death_probability",
    "life_disparity",
    "life_expectancy",
    "life_table",
    "summarise",
    "survival_probability",
    "write_death_probabilities",
]
