"""Reading a yield curve."""

import numpy as np
import pandas as pd

from stackmort.data.readers.fields import shares, small_numbers
from stackmort.data.readers.formats.sources import Source
from stackmort.data.readers.options import ReadOptions
from stackmort.data.readers.records import find_blocks, open_sheets
from stackmort.data.words import Synonyms

_TERM = Synonyms("term, terms, maturity, tenor, year, years, term years, maturity years, t")


def read_curve(source: Source) -> pd.Series:
    """A table of two columns: the term in years, and the spot rate."""

    def is_header(names: list[str]) -> bool:
        return len(names) == 2 and _TERM.match(names[0]) and "forward" not in names[1].lower()

    options = ReadOptions()
    records = find_blocks(open_sheets(source, options), is_header, "just term and spot rate", options)[0]
    terms, rates = small_numbers(records, 0)[0], shares(records, 1, most=0.2, example=0.025)
    for column, values in enumerate((terms, rates)):
        records.refuse(np.isnan(values), column, "blank")
    return pd.Series(rates, terms)
