"""Keeping the fit when the folder of ``stackmort forecast`` cannot be written."""

import tempfile
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from stackmort.cli.terminal import notice
from stackmort.core.fit import Fit
from stackmort.core.panel_fit import PanelFit
from stackmort.core.saved import save_fit
from stackmort.errors import InputError
from stackmort.runtime.staging import SetAsideError


@contextmanager
def rescuing(fit: Fit | PanelFit, options: Mapping[str, Any], folder: Path) -> Iterator[None]:
    """If the block fails, save the fit where it can be saved, and say where that is."""
    try:
        yield
    except SetAsideError:
        raise
    except Exception:
        name = f"fit-{uuid.uuid4().hex[:8]}.nc"
        for place in (lambda: folder, tempfile.gettempdir, Path.home):
            with suppress(InputError, OSError):
                save_fit(fit, options, path := Path(place(), name))
                notice(f"The fit is kept in {path}. `stackmort report` and `stackmort.load` open it.")
                break
        raise
