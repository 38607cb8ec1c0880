"""Small populations to report on, and reading a page as its reader would."""

import html
import re

from tests.synthetic import population

HOSTILE = "<script>alert(1)</script>"


def old_ages(**options):
    return population(ages=range(64, 90), **options)


def text_of(path):
    page = re.sub(r"<style>.*?</style>", "", path.read_text(encoding="utf-8"), flags=re.DOTALL)
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page)).split())
