"""Files to data, lives, members and tables."""

from stackmort.reading.deaths import read
from stackmort.reading.download import download
from stackmort.reading.example import load_example
from stackmort.reading.folders import read_panel
from stackmort.reading.lives import tabulate
from stackmort.reading.tables.base_tables import read_table
from stackmort.reading.tables.scales import read_improvements

__all__ = ["download", "load_example", "read", "read_improvements", "read_panel", "read_table", "tabulate"]
