"""Clean files of members and of lives, and a user who does what each message says."""

import ast
import re

import numpy as np
import pandas as pd

from stackmort import InputError


def days(rng, *bounds):
    return rng.integers(*bounds).astype("m8[D]")


def clean_book(size, seed):
    rng = np.random.default_rng(seed)
    sex = np.resize(["M", "F"], size)
    return pd.DataFrame(
        {"sex": sex, "age": rng.integers(50, 90, size), "pension": rng.integers(1001, 9999, size)}
    )


def clean_lives(size, seed):
    rng = np.random.default_rng(seed)
    entry = np.datetime64("2005-01-01") + days(rng, 0, 700, size)
    birth, exit = entry - days(rng, 22_000, 30_000, size), entry + days(rng, 1, 2000, size)
    dates = {"birth": birth, "entry": entry, "exit": exit}
    lives = pd.DataFrame({name: column.astype(str) for name, column in dates.items()})
    return lives.assign(sex="M", status=np.resize(["died", "left", "died"], size))


def harmless_columns(size, seed):
    """Names, addresses and identifiers, under headings that no vocabulary has."""
    rng = np.random.default_rng(seed)
    syllables = np.array(["ka", "lo", "mi", "ra", "ten", "bu", "so", "vin"])
    names = ["".join(rng.choice(syllables, 4)).title() for _ in range(size)]
    return {
        "Qora": [f"{name} {other}" for name, other in zip(names, names[::-1], strict=True)],
        "Wexu": [f"{row + 3} {name} Road" for row, name in enumerate(names)],
        "Yilk": [f"P{number:06}" for number in rng.choice(10**6, size, replace=False)],
        "Zump": rng.choice(9 * 10**6, size, replace=False) + 10**6 + 1,
        "Vrat": np.arange(1, size + 1),
        "Xeph": [f"{name.lower()}{row}@example.org" for row, name in enumerate(names)],
    }


def advised(message):
    """The arguments that a message offers in Python, each as a dict."""
    offers = re.findall(r"\(in Python, (\w+)=(\{.*?\}|'.*?'|[\w.]+)\)", message)
    return [{name: ast.literal_eval(value)} for name, value in offers]


def follow_advice(read, answers):
    """Read, and at each error take the first option that it offers, with `answers` for its placeholders."""
    arguments = {}
    for _ in range(8):
        try:
            return read(**arguments)
        except InputError as error:
            ((name, value),) = advised(str(error))[0].items()
        if isinstance(value, dict):
            value = arguments.get(name, {}) | {k: answers[k] if v == "NAME" else v for k, v in value.items()}
        arguments[name] = answers[name] if value == "CODE" else value
    raise AssertionError(f"The advice leads nowhere: {arguments}")
