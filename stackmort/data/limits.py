"""How much input stackmort takes. Each limit is far above real use, and is checked before the work."""

from stackmort.errors import InputError

MAX_FILE_BYTES = 100_000_000
MAX_UNPACKED_BYTES = 200_000_000
MAX_SHEETS = 50
MAX_BLOCKS = 1000
MAX_NOTES = 50_000
MAX_DIMENSIONS = 30
MAX_ROWS = 2_000_000
MAX_COLUMNS = 20_000
MAX_TABLE_CELLS = 20_000_000
MAX_GRID_CELLS = 1_000_000
MAX_AGE = 150
#: The last row of every life table. It is open, with a constant force of mortality.
LAST_AGE = 120


def require_within(limit: int, size: int, label: str, unit: str) -> None:
    """Refuse a size above its limit."""
    if size > limit:
        raise InputError(
            f"{label} is too large: it has more than the limit of {limit:,} {unit}. "
            "Keep only the population, ages and years that you need."
        )
