"""Reading a folder of countries."""

from stackmort.data.panel import Names, Panel, chosen_names
from stackmort.data.vocabulary import standard_sex
from stackmort.reading.deaths import declared_sources, read_sexes
from stackmort.reading.readers.formats.folder import find_pairs, read_regions
from stackmort.reading.readers.options import warn_of
from stackmort.runtime.files import PathLike


def read_panel(
    folder: PathLike,
    *,
    country: Names = None,
    sex: Names = ("male", "female"),
    cells: str | None = None,
    check: bool = True,
) -> Panel:
    """Read a folder of HMD files, such as ``SWE.Deaths_1x1.txt`` and ``SWE.Exposures_1x1.txt``.

    HMD's own layout, ``SWE/STATS/Deaths_1x1.txt``, works too. If there is a ``regions.csv``, with the
    columns ``country`` and ``region``, it gives the panel's `regions`.

    Parameters
    ----------
    folder
        Where the files are.
    country, sex
        The codes and sexes to read: by default every country, for males and for females.
    cells
        The part of every file to read, as for `read`.
    check
        False turns off the checks of plausibility.
    """
    pairs = find_pairs(folder)
    sexes = [standard_sex(one) for one in ([sex] if isinstance(sex, str) else sex or ("male", "female"))]
    populations = {}
    for code in chosen_names("country", country, list(pairs)):
        by_sex = read_sexes(declared_sources(pairs[code], {}), sexes, {"cells": cells, "check": check})
        for one, data in zip(sexes, by_sex, strict=True):
            populations[code, one] = data
            data.name = data.name or code
            warn_of(data.notes)
    return Panel(populations, regions=read_regions(folder))
