"""Our forecasts of French males against StanMoMo's, for the cohorts in the data and for those born later."""

from dataclasses import replace

import numpy as np
import pandas as pd

from benchmarks.harness import AGES, classical, parser, population, show, stanmomo


def main() -> None:
    args = parser(__doc__).parse_args()
    data = population(args.hmd, "FRATNP").sel(age=AGES, year=slice(1979, 2008))
    reference = stanmomo("france-forecast", index_col=[0, 1, 2])
    tables = {}
    for model in classical():
        model = replace(model, exclude_shocks=False)
        ours = np.log(model.fit(data, seed=1).forecast().to_dataframe().set_index(["year", "age"]))
        theirs = reference.loc[model.name]
        width = theirs["q975"] - theirs["q025"]
        ratio = (ours["q975"] - ours["q025"]) / width
        cells = pd.DataFrame(
            {
                "median_gap": (ours["q500"] - theirs["q500"]).abs() / width,
                "width_gap": (ratio - 1).abs(),
                "width_ratio": ratio,
            }
        )
        later = cells.index.get_level_values("year") - cells.index.get_level_values("age") > 2008 - AGES.start
        tables[model.name] = pd.concat(
            {"all": cells.mean(), "in the data": cells[~later].mean(), "born later": cells[later].mean()}
        )
    show("Mean over cells; a median's gap is a share of their 95% interval", pd.DataFrame(tables).T)


if __name__ == "__main__":
    main()
