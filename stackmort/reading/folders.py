"""Reading many populations: a folder of countries, or a file with a column of regions."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from stackmort.data import vocabulary
from stackmort.data.mortality_data import MortalityData
from stackmort.data.panel import Key, Names, Panel, chosen_names
from stackmort.data.places import same_place
from stackmort.data.words import listing
from stackmort.errors import InputError
from stackmort.reading.choosing import parts_of
from stackmort.reading.counts.combining import combine
from stackmort.reading.counts.measures import Part
from stackmort.reading.counts.pairing import choose_quantities, labels, require_both_sexes
from stackmort.reading.deaths import BOTH, declared_sources, parts_of_files, sexes_meant
from stackmort.reading.labelling import is_place
from stackmort.reading.opening import Source, only_match, open_each, open_sheets
from stackmort.reading.options import ReadOptions, warn_of
from stackmort.reading.table import Label
from stackmort.runtime import progress
from stackmort.runtime.files import PathLike, expand

FILES = ("Deaths_1x1.txt", "Exposures_1x1.txt")


def read_panel(
    folder: Source, *more: Source, country: Names = None, sex: Names = BOTH, **options: Any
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
    sexes = [one for name in ([sex] if isinstance(sex, str) else sex or BOTH) for one in sexes_meant(name)]
    is_folder = isinstance(folder, str | Path) and not more and expand(only_match(folder)).is_dir()
    with progress.task("Reading"):
        panel = (_read_folder if is_folder else read_regions)([folder, *more], sexes, options, country)
    warn_of(dict.fromkeys(note for data in panel.values() for note in data.notes))
    return panel


def _read_folder(
    folder: Sequence[Any], sexes: Sequence[str | None], arguments: Mapping[str, Any], country: Names
) -> Panel:
    pairs, options, populations = (
        find_pairs(folder[0]),
        ReadOptions.among(arguments),
        dict[Key, MortalityData](),
    )
    for code in chosen_names("country", country, list(pairs)):
        parts = parts_of_files([("", path) for path in pairs[code]], open_each(pairs[code], options), options)
        populations |= _by_sex(code, parts, sexes, options)
    return Panel(populations, regions=_regions_of_countries(expand(only_match(folder[0])) / "regions.csv"))


def read_regions(
    sources: Sequence[Source],
    sexes: Sequence[str | None],
    arguments: Mapping[str, Any],
    country: Names = None,
) -> Panel:
    """Each region of some tables by itself. `arguments` are those of `read`. Doubts are left in the notes."""
    declared, options = declared_sources(sources, arguments), ReadOptions.among(arguments)
    parts = parts_of_files(declared, open_each([source for _, source in declared], options), options)
    parts = [part for some in choose_quantities(parts, []).values() for part in some]
    regions = {part: _region_label(part) for part in parts}
    populations: dict[Key, MortalityData] = {}
    for name in chosen_names("country", country, parts_of(parts[0].table, regions[parts[0]])):
        own = [
            replace(
                part,
                table=part.table.take(regions[part], lambda text, name=name: same_place(text, name)),  # type: ignore[misc]
            )
            for part in parts
        ]
        try:
            populations |= _by_sex(
                name, [part for part in own if part.table.rows.size * part.table.columns.size], sexes, options
            )
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    return Panel(populations)


def _region_label(part: Part) -> Label:
    varied = [one for one in part.table.labels if is_place(one) and part.table.texts(one)[1:]]
    if not varied:
        raise InputError(
            f"{labels([part])} has no column of several regions among {listing(part.table.block.names)}. "
            "Head that column region, state or country."
        )
    return min(varied, key=lambda one: (-len(part.table.texts(one)), vocabulary.says(one.name, "code")))


def _by_sex(
    name: str, parts: list[Part], sexes: Sequence[str | None], options: ReadOptions
) -> dict[tuple[str, str], MortalityData]:
    if set(sexes) >= set(BOTH):
        require_both_sexes(choose_quantities(parts, []))
    populations = [combine(parts, sex, options) for sex in sexes]
    for data in populations:
        data.name = data.name or name
    return {(name, data.sex or "total"): data for data in populations}


def find_pairs(folder: PathLike) -> dict[str, list[Path]]:
    """Each country's file of deaths and file of exposures."""
    root = expand(only_match(folder))
    pairs: dict[str, dict[str, Path]] = {}
    for name in FILES:
        for pattern in (f"[!.]*.{name}", f"*/[!.]*.{name}", f"*/{name}", f"*/STATS/{name}"):
            for path in root.glob(pattern):
                code = path.name.partition(".")[0] if path.name != name else path.relative_to(root).parts[0]
                if (first := pairs.setdefault(code, {}).setdefault(name, path)) != path:
                    raise InputError(f"{first} and {path} are both for {code}. Move one out of {root}.")
    if not pairs:
        raise InputError(f"{root} has no HMD files. Name them like SWE.{FILES[0]} and SWE.{FILES[1]}.")
    for code, paths in pairs.items():
        if lacking := [name for name in FILES if name not in paths]:
            raise InputError(f"{root} has no {lacking[0]} for {code}. Add it, or move the other file out.")
    return {code: list(pairs[code].values()) for code in sorted(pairs)}


def _regions_of_countries(path: Path) -> dict[str, str]:
    if not path.exists():
        return {}
    (sheet,) = open_sheets(path, ReadOptions())
    header = [cell.lower() for cell in sheet.cells[0]]
    if not {"country", "region"} <= set(header):
        raise InputError(f"{path} must start with the header country,region. Correct it, or remove the file.")
    regions: dict[str, str] = {}
    columns = [header.index("country"), header.index("region")]
    for line, (country, region) in zip(sheet.lines[1:], sheet.cells[1:, columns], strict=True):
        if region and regions.setdefault(country, region) != region:
            raise InputError(f"{sheet.at(line)}: {country} is in two regions. Keep one.")
    return regions
