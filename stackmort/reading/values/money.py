"""What a heading or a title says of a sum of money: its currency, its period and its scale."""

import re

from stackmort.data.vocabulary import in_thousands
from stackmort.data.words import words

_CODES = "gbp|eur|usd|chf|sek|nok|dkk|isk|cad|aud|nzd|jpy|pln|czk|huf|zar|inr|brl|hkd|sgd|cny|mxn|krw|ils"
CURRENCY = re.compile(
    rf"(?:\b(?:us|ca?|au?|nz|r|hk))?\$|[£€¥₹₩₪]|(?<![a-z])(?:{_CODES}|kr|zł|kč)(?![a-z])\.?", re.IGNORECASE
)
_MONEY = rf"(?:[£$€]|\b(?:{_CODES}))"
_SAME_CURRENCY = {"£": "gbp", "€": "eur", "¥": "jpy", "₹": "inr", "us$": "$", "usd": "$"}
# By payments in a year: words, which may start a compound, and abbreviations. "Half-yearly" must come first.
PERIODS = {
    2: (r"(half|semi|bi|six) ?(year|annual|month(?<=six month))(ly)?|halbjahr\w*|semest\w+", "hy"),
    13: (r"(four|4) week(ly|s)|lunar month(ly)?", "4w"),
    24: (r"semi ?monthly", "sm"),
    26: (r"fortnight(ly)?|bi ?weekly", "pf"),
    52: (
        r"week(ly)?|wochen(tlich\w*)?|woche|hebdo\w*|semaine|semana\w*|settiman\w+|vecka|viiko\w+",
        "p ?w|wk",
    ),
    4: (r"quarter(ly)?|quartals?|vierteljahr\w*|trimest\w+|k[vw]arta+l\w*", "p ?q|qtr|qtrly"),
    12: (
        r"month(ly)?|\w*monat(s|lich\w*)?|mens[uia][ael]\w*|maand(elijks\w*)?|man[ae]d(s|lig\w*)?|kuukau\w+|"
        r"miesi[ae]\w+|mesic\w*|(havi|havonta|aylik|mois|mes|mese|pcm|mthly|mtl|mnd)\b|\w*месяч?\w*|月額?",
        "p ?m|mo|mth|kk",
    ),
    365: (r"daily|per day|taglich", "pd"),
    1: (
        r"ann?u[ae]l\w*|annu[moa]\b|year(ly)?\b|jahr(es|lich\w*)?|jaar(lijks\w*)?|arlig\w*|年額",
        "p ?a|yr|an",
    ),
}
_SCALES = {
    1_000_000: (r"(millions?|mio|mln)\b|millionen|millones", "mn"),
    1000: (
        r"thousands?|tausend|milliers|miles de|migliaia|tusen\w*|duizend\w*|(tsd|tys|тыс)\b",
        r"(x )?(1 ?)?000( s)?|k",
    ),
    100: (r"hundreds|in 100\b(?! 000)", "x 100(?! 000)"),
    0.01: (r"(pence|pennies|cents|centimes|ore)\b", "cent"),
}


def currencies(text: str) -> set[str]:
    """The currencies that a text names."""
    signs = {sign.lower().rstrip(".") for sign in CURRENCY.findall(text)}
    return {_SAME_CURRENCY.get(sign, sign) for sign in signs}


def units_in(text: str, *, is_heading: bool = True) -> tuple[set[float], set[float], str]:
    """The periods that a text names, as payments in a year; its scales, such as 1000; and its other words.

    Abbreviations count only in a heading, since in a title "PM" is more often a time of day.
    """
    text = re.sub(rf"(?i){_MONEY} ?('?000s?|k)\b|\b[tk](?:[£$€]|(?:{_CODES}|kr)\b)", " thousand ", text)
    text = re.sub(rf"[£$€] ?m\b(?!\.)|\b[Mm](?:[£$€]|(?i:{_CODES}|kr)\b)", " million ", text)
    text = re.sub(r"(?<!\d)(?<!\d )\bp\. ?m\b|/ ?(mo|mth)\b", " monthly ", text)
    rest = " ".join(words(CURRENCY.sub(" ", text.replace("_", " "))))
    periods: set[float] = set()
    scales: set[float] = {1000} if in_thousands(text) else set()
    for found, table in ((periods, PERIODS), (scales, _SCALES)):
        for factor, (spelled, short) in table.items():
            rest, count = re.subn(rf"\b(?:{spelled})" + (rf"|\b(?:{short})\b" * is_heading), " ", rest)
            if count:
                found.add(factor)
    return periods, scales, " ".join(rest.split())
