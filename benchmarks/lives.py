"""Time `tabulate` on a million lives, and find its peak memory.

python -m benchmarks.lives
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

LIVES = 1_000_000
# A process of its own, so that the peak is that of reading alone. The time includes the imports.
_MEASURE = """
import re, sys, time, stackmort as sm
source = sys.argv[1]
if sys.argv[2] == "DataFrame":
    import pandas as pd
    source = pd.read_parquet(source)
sm.tabulate(source, sex="male")
peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
print(f"{sys.argv[2]:<22}{time.process_time():5.1f} CPU seconds {peak / 1024:5.0f} MB")
"""


def simulate() -> pd.DataFrame:
    """Lives observed within 1990-2019, of whom about half are still there."""
    rng = np.random.default_rng(1)
    entry = np.datetime64("1990-01-01") + rng.integers(0, 10_957, LIVES).astype("m8[D]")
    exit = entry + rng.exponential(7000, LIVES).astype("m8[D]")
    stays = exit >= np.datetime64("2020-01-01")
    columns = {
        "Id": np.arange(LIVES),
        "Sex": rng.choice(["M", "F"], LIVES),
        "DateOfBirth": entry - rng.integers(7300, 29_000, LIVES).astype("m8[D]"),
        "DateIn": entry,
        "DateOut": np.where(stays, np.datetime64("NaT", "D"), exit),
        "Status": np.where(stays, "", rng.choice(["deceased", "transfer"], LIVES)),
    }
    return pd.DataFrame(columns)


def main() -> None:
    lives = simulate()
    with tempfile.TemporaryDirectory() as folder:
        text, parquet = Path(folder) / "lives.csv", Path(folder) / "lives.parquet"
        lives.to_csv(text, index=False, date_format="%d/%m/%Y")
        lives.to_parquet(parquet)
        for path, label in ((text, "CSV, day first"), (parquet, "Parquet"), (parquet, "DataFrame")):
            subprocess.run([sys.executable, "-c", _MEASURE, path, label], check=True)


if __name__ == "__main__":
    main()
