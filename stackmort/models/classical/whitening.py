"""A Stan program rewritten so that the unit metric does the work of a dense one.

Stan factors a dense metric anew for every draw, which in a large model is most of the sampling. With
``point = root @ z``, where root @ root.T is the inverse metric, sampling z with the unit metric makes the
same moves. The program's parameters become variables of its model block, which is otherwise as it was.
"""

import re
from typing import Any

import numpy as np

from stackmort.arrays import Array

_BLOCKS = re.compile(r"(.*^data \{)(.*)^parameters \{(.*?)^\}\s*^model \{(.*)", re.DOTALL | re.MULTILINE)
_DECLARATION = re.compile(r"(real|vector\[([^]]*)\]) (\w+)")


def whitened_code(code: str) -> str | None:
    """The program of z, or None if the code is not laid out as our programs are."""
    if not (blocks := _BLOCKS.fullmatch(re.sub(r"//.*", "", code))):
        return None
    opening, data, declarations, model = blocks.groups()
    lines, end = ["vector[n_white] white_point = white_root * (white_unit * white);"], "0"
    for statement in declarations.split(";")[:-1]:
        if not (declaration := _DECLARATION.fullmatch(statement.strip())):
            return None
        kind, size, name = declaration.groups()
        part = f"segment(white_point, {end} + 1, {size})" if size else f"white_point[{end} + 1]"
        lines.append(f"{kind} {name} = {part};")
        end += f" + ({size or 1})"
    more_data = "int n_white; matrix[n_white, n_white] white_root; real white_unit;"
    return "\n".join(
        [opening, more_data, data, "parameters { vector[n_white] white; } model {", *lines, model]
    )


def whitening(inverse_metric: Array) -> tuple[Array, dict[str, Any]]:
    """The lower triangular root, and the data that give it to the program."""
    root = np.linalg.cholesky(inverse_metric)
    # Data reach Stan as text, and whole numbers are written and read several times as fast.
    unit = np.abs(root).max() / 1e9
    whole = np.round(root / unit).astype(np.int64)
    return whole * unit, {"n_white": len(root), "white_root": whole, "white_unit": unit}
