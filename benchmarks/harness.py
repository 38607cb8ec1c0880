"""What the benchmark commands share: the data, StanMoMo's scores, and results kept so that a run resumes.

Run one from a clone, as ``python -m benchmarks.NAME --hmd FOLDER``. Any folder of HMD files will do, and by
default it is the one that ``stackmort download`` fills. Finished work is kept in ``benchmarks/output``.
Delete that to measure again, as on another release of the data. Times are this machine's plain seconds.
"""

import argparse
import json
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import pandas as pd
import platformdirs

import stackmort as sm
from stackmort.reading.folders import find_pairs
from stackmort.runtime.files import atomic_path, expand

ROOT = Path(__file__).resolve().parents[1]
OUTPUT = ROOT / "benchmarks" / "output"
AGES = slice(50, 90)
#: The countries of the 32 cases, on which StanMoMo was scored.
PANEL_COUNTRIES = ("BEL", "CZE", "FRATNP", "GBR_NP", "ISL", "JPN", "SWE", "USA")
#: The countries that are tested on the years after 2019.
RECENT_COUNTRIES = ("BEL", "FRATNP", "SWE", "USA")
#: The 38 countries of Richman and Wüthrich.
MANY_COUNTRIES = (
    *("AUS", "AUT", "BEL", "BGR", "BLR", "CAN", "CHE", "CZE", "DNK", "ESP", "EST", "FIN", "FRATNP"),
    *("GBRTENW", "GBR_NIR", "GBR_SCO", "GRC", "HUN", "IRL", "ISL", "ISR", "ITA", "JPN", "LTU", "LUX", "LVA"),
    *("NLD", "NOR", "NZL_NM", "POL", "PRT", "RUS", "SVK", "SVN", "SWE", "TWN", "UKR", "USA"),
)


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    result.add_argument(
        "--hmd",
        type=expand,
        default=platformdirs.user_cache_path("stackmort") / "hmd",
        metavar="FOLDER",
        help="a folder of HMD files (default: the one that `stackmort download` fills)",
    )
    return result


def files(folder: Path, countries: Iterable[str]) -> dict[str, list[Path]]:
    """Each country's two files. If any is absent, the benchmark ends and says how to get it."""
    try:
        pairs = find_pairs(folder) if folder.is_dir() and any(folder.iterdir()) else {}
    except sm.InputError as error:
        raise SystemExit(str(error)) from None
    countries = list(countries)
    if absent := " ".join(country for country in countries if country not in pairs):
        raise SystemExit(
            f"{folder} lacks HMD files that this benchmark needs. Give another folder with --hmd, or run\n"
            f'  stackmort download {absent} --out "{folder}"'
        )
    return {country: pairs[country] for country in countries}


def population(folder: Path, country: str, sex: str = "male") -> sm.MortalityData:
    return sm.read(*files(folder, [country])[country], sex=sex)


def populations(folder: Path, countries: Iterable[str]) -> sm.Panel:
    """Both sexes of these countries, whatever others the folder holds."""
    return sm.read_panel(folder, country=list(files(folder, countries)))


def many_populations(folder: Path) -> sm.Panel:
    """The 76 populations of Richman and Wüthrich, in 1950-2016."""
    return populations(folder, MANY_COUNTRIES).sel(year=slice(1950, 2016))


def stanmomo(table: str, **options: Any) -> pd.DataFrame:
    """One of the tables in ``benchmarks/stanmomo``, read with these options of `pandas.read_csv`."""
    return pd.read_csv(ROOT / "benchmarks" / "stanmomo" / f"{table}.csv", **options)


def classical() -> list[sm.MortalityModel]:
    return [sm.LC(), sm.RH(), sm.APC(), sm.CBD(), sm.M6()]


def kept(name: str, compute: Callable[[], Any]) -> Any:
    """The JSON result of `compute`, from ``benchmarks/output`` if it is there. Delete it to measure again."""
    path = OUTPUT / f"{name}.json"
    if not path.exists():
        result = compute()
        with atomic_path(path) as temporary:
            temporary.write_text(json.dumps(result))
    return json.loads(path.read_text())


def show(title: str, table: pd.DataFrame | pd.Series, digits: int = 3) -> None:
    print(f"{title}\n{table.round(digits).to_string()}\n", flush=True)
