"""Reading many populations: a folder of countries, or a file with a column of regions."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import chain, product
from pathlib import Path
from typing import Any

from stackmort.data.panel import Names, Panel, chosen_names
from stackmort.data.places import same_place
from stackmort.data.vocabulary import says
from stackmort.data.words import listing, words
from stackmort.errors import InputError
from stackmort.reading.choosing import whole
from stackmort.reading.counts.combining import combine
from stackmort.reading.counts.pairing import choose_quantities
from stackmort.reading.counts.part import Part
from stackmort.reading.deaths import SEXES, declared_sources, parts_of_files, sexes_meant
from stackmort.reading.labelling import is_place
from stackmort.reading.opening import Source, only_match, open_each, open_sheets
from stackmort.reading.options import ReadOptions, warn_of
from stackmort.reading.table import Label
from stackmort.runtime import progress
from stackmort.runtime.files import PathLike, expand

FILES = ("Deaths_1x1.txt", "Exposures_1x1.txt")


def read_panel(
    folder: Source, *more: Source, country: Names = None, sex: Names = SEXES, **options: Any
) -> Panel:
    """Read a folder of HMD files, or tables that have a column of regions or countries.

    In a folder, the files are named like ``SWE.Deaths_1x1.txt`` or ``SWE/STATS/Deaths_1x1.txt``. If there is
    a ``regions.csv``, with the columns ``country`` and ``region``, it gives the panel's `regions`.

    Parameters
    ----------
    folder, *more
        The folder, or the sources as for `read`. A region that is the total of the others is left out.
    country, sex
        The places and sexes to read: by default every place, for males and for females.
    **options
        Those of `read`, which apply to every file.
    """
    sexes = [one for name in ([sex] if isinstance(sex, str) else sex or SEXES) for one in sexes_meant(name)]
    with progress.task("Reading"):
        panel = read_regions([folder, *more], sexes, options, country)
    warn_of(dict.fromkeys(note for data in panel.values() for note in data.notes))
    return panel


def read_regions(
    sources: Sequence[Source],
    sexes: Sequence[str | None],
    arguments: Mapping[str, Any],
    country: Names = None,
) -> Panel:
    """Each country of a folder, or each region of some tables. Doubts are left in the notes."""
    declared = declared_sources(sources, arguments)
    options = ReadOptions.among(arguments)
    files = [source for _, source in declared]
    populations = {}
    regions = {}
    places: dict[str, Any]
    if is_folder := len(files) == 1 and isinstance(files[0], str | Path) and expand(files[0]).is_dir():
        places = find_pairs(files[0])
        regions = _regions_of_countries(expand(files[0]) / "regions.csv")
    else:
        places = _by_region(parts_of_files(declared, open_each(files, options), options))
    for name in chosen_names("country", country, [*places]):
        try:
            parts: Any = places[name]
            if is_folder:
                parts = parts_of_files([("", path) for path in parts], open_each(parts, options), options)
            for data in combine(parts, sexes):
                data.name = data.name or name
                populations[name, data.sex or "total"] = data
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    return Panel(populations, regions=regions)


def _by_region(parts: list[Part]) -> dict[str, list[Part]]:
    """The parts of each region, under its first spelling. The total of the regions is left out."""
    quantities = choose_quantities(parts)
    labels = {part: _region_label(part) for part in parts if part.quantity in quantities}
    first, label = next(iter(labels.items()))
    if everybody := whole(first, label):
        first.note(f"{everybody!r} is the total of the others, and was left out.")
    spellings: dict[object, str] = {}
    for text in first.texts(label):
        spellings.setdefault(words(text), text)
    places = {}
    for name in filter(everybody.__ne__, spellings.values()):
        own = (part.take(one, partial(same_place, name)) for part, one in labels.items())
        places[name] = [part for part in own if part.rows.size]
    return places


def _region_label(part: Part) -> Label:
    if not (varied := [one for one in filter(is_place, part.labels) if part.texts(one)[1:]]):
        raise InputError(
            f"{part} has no column of several regions among {listing(part.block.names)}. Head that column "
            "region, state or country."
        )
    return max(varied, key=lambda one: (len(part.texts(one)), not says(one.name, "code")))


def find_pairs(folder: PathLike) -> dict[str, list[Path]]:
    """Each country's file of deaths and file of exposures."""
    root = expand(only_match(folder))
    pairs: dict[str, list[Path]] = {}
    for name in FILES:
        for pattern in ("[!.]*.", "*/[!.]*.", "*/", "*/STATS/"):
            for path in root.glob(pattern + name):
                code = path.name.partition(".")[0] if path.name != name else path.relative_to(root).parts[0]
                pairs.setdefault(code, []).append(path)
    if not pairs:
        raise InputError(
            f"{root} has no HMD files. Name them like SWE.Deaths_1x1.txt and SWE.Exposures_1x1.txt."
        )
    for (code, paths), name in product(pairs.items(), FILES):
        if (count := sum(path.name.endswith(name) for path in paths)) != 1:
            raise InputError(f"{root} has {count or 'no'} {name} for {code}. Keep one pair for each country.")
    return dict(sorted(pairs.items()))


def _regions_of_countries(path: Path) -> dict[str, str]:
    if not path.exists():
        return {}
    header, *rows = open_sheets(path, ReadOptions())[0].cells
    records = [dict(zip(map(str.lower, header), row, strict=True)) for row in rows]
    pairs = [(one.get("country"), one.get("region")) for one in records if one.get("region") != ""]
    if None in chain(*pairs) or len(dict(pairs)) < len({*pairs}):
        raise InputError(f"{path} must have the header country,region and one region for each country.")
    return dict(pairs)  # type: ignore[arg-type]
