"""Money: annuities, projected tables and the value of a book, computed draw by draw."""

from stackmort.valuation.annuities import annuity
from stackmort.valuation.appraisal import appraise
from stackmort.valuation.improvements import write_improvements
from stackmort.valuation.projection import project
from stackmort.valuation.valuation import value

__all__ = ["annuity", "appraise", "project", "value", "write_improvements"]
