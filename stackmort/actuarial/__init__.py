"""Life tables and what follows from them, computed draw by draw."""

from stackmort.actuarial.annuities import annuity
from stackmort.actuarial.appraisal import appraise
from stackmort.actuarial.exports import summarise, write_death_probabilities
from stackmort.actuarial.improvements import write_improvements
from stackmort.actuarial.life_tables import (
    death_probability,
    life_expectancy,
    life_table,
    survival_probability,
)
from stackmort.actuarial.projection import project
from stackmort.actuarial.valuation import value
from stackmort.data.tables.base_tables import read_table

__all__ = [
    "annuity",
    "appraise",
    "death_probability",
    "life_expectancy",
    "life_table",
    "project",
    "read_table",
    "summarise",
    "survival_probability",
    "value",
    "write_death_probabilities",
    "write_improvements",
]
