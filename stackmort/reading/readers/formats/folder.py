"""A folder of HMD files for many countries."""

from pathlib import Path

from stackmort.errors import InputError
from stackmort.reading.readers.formats.sources import only_match, open_source
from stackmort.reading.readers.formats.wanted import Wanted
from stackmort.runtime.files import PathLike, expand

FILES = ("Deaths_1x1.txt", "Exposures_1x1.txt")


def find_pairs(folder: PathLike) -> dict[str, list[Path]]:
    """Each country's file of deaths and file of exposures."""
    root = expand(only_match(folder))
    if not root.is_dir():
        raise InputError(f"{root} is not a folder. Give the folder that holds the HMD files.")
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


def read_regions(folder: PathLike) -> dict[str, str]:
    """The region of each country in ``regions.csv``, if there is one."""
    path = expand(only_match(folder)) / "regions.csv"
    if not path.exists():
        return {}
    sheet = open_source(path, "", Wanted(), None)[0]
    header = [cell.lower() for cell in sheet.cells[:1].ravel()]
    if not {"country", "region"} <= set(header):
        raise InputError(f"{path} must start with the header country,region. Correct it, or remove the file.")
    regions: dict[str, str] = {}
    columns = [header.index("country"), header.index("region")]
    for line, (country, region) in zip(sheet.lines[1:], sheet.cells[1:, columns], strict=True):
        if region and regions.setdefault(country, region) != region:
            raise InputError(f"{sheet.at(line)}: {country} is in two regions. Keep one.")
    return regions
