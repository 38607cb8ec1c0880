"""The joint futures of a panel."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Generic, TypeVar

import pandas as pd

from stackmort.core.forecast import QUANTILES, Forecast, JumpOff, Source
from stackmort.data.panel import Key

Item = TypeVar("Item")


class ByPopulation(Mapping[Key, Item]):
    """A read-only mapping from ``(country, sex)``, which says why a population is absent."""

    def __init__(self, items: Mapping[Key, Item], left_out: Mapping[Key, str]) -> None:
        self._items, self.left_out = dict(items), dict(left_out)

    def __getitem__(self, key: Key) -> Item:
        if key in self.left_out:
            raise KeyError(f"{key!r} was left out. {self.left_out[key]}")
        if key not in self._items:
            raise KeyError(
                f"{key!r} is not in the panel. A key is (country, sex), such as {next(iter(self))}."
            )
        return self._items[key]

    def __iter__(self) -> Iterator[Key]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def _count(self) -> str:
        return f"{len(self)} population{'s' if len(self) > 1 else ''}"


class PanelForecast(ByPopulation[Forecast], Generic[Source]):
    """What `PanelFit.forecast` returns: a read-only mapping from ``(country, sex)`` to a `Forecast`.

    Draw k is the same future in each, so sums and differences of populations are taken draw by draw.

    Attributes
    ----------
    fit
        The `PanelFit` that made it.
    """

    def __init__(self, forecasts: Mapping[Key, Forecast], fit: Source) -> None:
        super().__init__(forecasts, fit.left_out)
        first = next(iter(forecasts.values()))
        self.fit, self.seed = fit, first.seed
        self.jump_off: JumpOff = first.jump_off

    def to_dataframe(self, quantiles: Sequence[float] = QUANTILES) -> pd.DataFrame:
        """Each population's `Forecast.to_dataframe`, after the columns ``population`` and ``sex``."""
        tables = {key: forecast.to_dataframe(quantiles) for key, forecast in self.items()}
        return pd.concat(tables, names=["population", "sex"]).reset_index([0, 1]).reset_index(drop=True)

    def __repr__(self) -> str:
        sizes = next(iter(self.values())).rates.sizes
        extent = f"{self._count()}, {sizes['year']} years, {sizes['draw']:,} draws"
        return f"<PanelForecast by {self.fit.model.name}: {extent}, seed {self.seed}>"


def gathered(items: Mapping[Key, Item], sentences: Callable[[Item], Iterable[str]]) -> tuple[str, ...]:
    """Each sentence once, with the populations that it is about unless it is about all."""
    about: dict[str, list[Key]] = {}
    for key, item in items.items():
        for sentence in dict.fromkeys(filter(None, sentences(item))):
            about.setdefault(sentence, []).append(key)
    return tuple(text if keys == list(items) else f"{names_of(keys)}: {text}" for text, keys in about.items())


def names_of(keys: Iterable[Key]) -> str:
    """A few populations in words."""
    names = list(map(" ".join, keys))
    return ", ".join(names[:6]) + f" and {len(names) - 6} more" * (len(names) > 6)
