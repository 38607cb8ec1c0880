"""A folder of finished fits and scores. Only the process that runs the study touches it."""

import json
from pathlib import Path
from typing import Any

from stackmort.runtime.files import PathLike, atomic_path, expand, require_writable


class Store:
    """Each entry is one file, written whole or not at all, so a study may be killed at any moment."""

    def __init__(self, folder: PathLike) -> None:
        require_writable(folder)
        self._folder = expand(folder)

    def has_fit(self, key: str) -> bool:
        return self._fit_path(key).is_file()

    def read_fit(self, key: str) -> bytes:
        return self._fit_path(key).read_bytes()

    def write_fit(self, key: str, content: bytes) -> None:
        with atomic_path(self._fit_path(key)) as temporary:
            temporary.write_bytes(content)

    def read_result(self, key: str) -> dict[str, Any] | None:
        """A model's scores on one case, or None if they are absent or damaged."""
        try:
            return json.loads(self._result_path(key).read_text(encoding="utf-8"))
        except (OSError, ValueError):
            return None

    def write_result(self, key: str, result: dict[str, Any]) -> None:
        with atomic_path(self._result_path(key)) as temporary:
            temporary.write_text(json.dumps(result), encoding="utf-8")

    def _fit_path(self, key: str) -> Path:
        return self._folder / "fits" / key[:2] / f"{key}.nc"

    def _result_path(self, key: str) -> Path:
        return self._folder / "scores" / key[:2] / f"{key}.json"
