"""Whether a reference panel improves the recommended ensemble.

``development``: DeepLC and ACF mixed with SmoothAPC, on the cases of `benchmarks.weighting`.
``panel``: the ensemble with and without a reference, on the 32 cases of `benchmarks.panel`.
"""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import stackmort as sm
from benchmarks.harness import AGES, parser, show
from benchmarks.panel import against, compare
from benchmarks.smooth_apc_priors import SOVIET
from benchmarks.weighting import LAST, ORIGIN, Cells, development_cases, lowest_crps, member_cells

#: DeepLC's prior weight, near its best fixed weight on the development cases.
SHARE = 0.1


def development(shared: Path) -> None:
    known = sm.read_panel(shared / "data/hmd-panel").sel(age=AGES, year=slice(None, LAST))
    reference = known.sel(country=[each for each in known.countries if each != "SWE"])
    models = [sm.SmoothAPC(), sm.DeepLC(reference=reference), sm.ACF(reference=reference)]
    cases = {
        name: Cells.of([[member_cells(name, data, model, ORIGIN)] for model in models])
        for name, data in development_cases(shared / "data/hmd-panel").items()
    }
    names = [model.name for model in models]
    show("The best fixed weights", pd.Series(lowest_crps(list(cases.values())), names))
    weights = dict(zip(names, np.eye(3), strict=True))
    weights |= {f"{share} on DeepLC": np.array([1 - share, share, 0]) for share in (0.1, 0.25, 0.5, 0.75)}
    rows = {
        (name, label): case.scores(each) for name, case in cases.items() for label, each in weights.items()
    }
    scores = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["case", "model"])
    baseline = scores["crps"].xs("SmoothAPC", level="model")
    soviet = scores.index.get_level_values("case").str[:3].isin(SOVIET)
    for title, part in (("All cases", scores), ("Without the former Soviet republics", scores[~soviet])):
        show(f"{title}, against SmoothAPC alone", against(part, baseline).loc[list(weights)])


def panel(shared: Path) -> None:
    deep, plain = sm.DeepLC(reference=sm.read_panel(shared / "data/hmd-panel")), sm.recommended()
    prior = {name: (1 - SHARE) * weight for name, weight in plain.prior_weights.items()}
    joined = replace(plain, members=[*plain.members, deep], prior_weights={**prior, deep.name: SHARE})
    models = {"recommended": plain, "with a reference": joined, "DeepLC": deep}
    # Each process would train the networks of every origin for itself, so a second one saves little.
    result = compare(models, shared, workers=1)
    show("Against the ensemble without a reference", result.summary("recommended").filter(regex="wins|ratio"))


def main() -> None:
    parts = {"development": development, "panel": panel}
    arguments = parser(__doc__)
    arguments.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    args = arguments.parse_args()
    warnings.simplefilter("ignore", sm.StackmortWarning)
    for name in args.parts:
        parts[name](args.shared)


if __name__ == "__main__":
    main()
