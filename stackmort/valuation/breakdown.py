"""A book's value taken apart: by year, by kind of life, by row, and by source of risk."""

import numpy as np
import pandas as pd

from stackmort.arrays import Array
from stackmort.reading.members.book import Book
from stackmort.valuation.payments import Payments

STATUSES = ("pensioner", "deferred", "spouse")


def by_year(payments: Payments, paid: Array) -> tuple[pd.DataFrame, np.floating]:
    """A row for each year from the valuation date, labelled by the year in which it starts; and the duration.

    That is Macaulay's: the mean time to a payment, weighted by expected present value.
    """
    # In a large book's last years, the error of its approximation can be more than what is paid.
    yearly, mean = paid.sum(axis=(1, 2)).clip(0), paid.mean(axis=-1)
    times = payments.times(len(paid)).reshape(len(paid), -1)
    worth = mean.sum(axis=-1) * payments.curve.discount(times)
    low, high = np.quantile(yearly, [0.025, 0.975], axis=1)
    table = {
        "year": (payments.book.date + pd.Timedelta(days=1)).year + np.arange(len(paid)),
        "expected": yearly.mean(axis=1),
        "to_spouses": mean[..., 1].sum(axis=1).clip(0),
        "q025": low,
        "q975": high,
        "present_value": worth.sum(axis=1),
    }
    return pd.DataFrame(table), np.average(times, weights=worth)


def split(book: Book, by_life: Array) -> pd.DataFrame:
    """The values of the lives, summed by ``sex`` (rows) and status (columns). A spouse has their own sex."""
    status = np.append(book.deferral > 0, np.full(book.partner.size, 2))
    sums = [np.bincount(status, by_life * (book.sex == sex), len(STATUSES)) for sex in book.sexes]
    return pd.DataFrame(sums, pd.Index(book.sexes, name="sex"), STATUSES)


def by_row(book: Book, by_life: Array) -> pd.DataFrame:
    """A row for each row of the members' file. One that stands for several lives has their sum."""
    lines, first, row = np.unique(book.lines, return_index=True, return_inverse=True)
    left = np.bincount(book.partner, by_life[book.size :], book.size)
    amounts = {"pension": book.pension, "best_estimate": by_life[: book.size] + left, "to_spouse": left}
    labels = {"id": book.ids, "sex": book.sex, "age": book.age}
    return pd.DataFrame(
        {"line": lines}
        | {name: label[first] for name, label in labels.items() if label is not None}
        | {name: np.bincount(row, amount) for name, amount in amounts.items()}
    )


def risks(values: Array, without_basis: Array | None, with_luck: Array | None) -> pd.DataFrame:
    """Each source's standard deviation and share of the variance; NaN for one that was not measured.

    The arguments are values by draw. Basis and luck are what each adds to a draw's value. Both add nothing on
    average, whatever the draw, so the three variances add up to that of the whole.
    """
    draws = pd.DataFrame({"trend": without_basis, "basis": values, "luck": with_luck}, dtype=float)
    added = draws.diff(axis=1).assign(trend=draws["trend"].fillna(draws["basis"]))
    sd = added.std(ddof=int(values.size == 1))  # One draw measures nothing.
    return pd.DataFrame({"sd": sd, "share": sd**2 / (sd**2).sum()})
