import re
import shlex
import subprocess
import sys

import pytest

from stackmort.cli.main import main
from tests.data.sample import DEATHS, EXPOSURE, hmd, long, wide
from tests.data.test_refusals import AMBIGUOUS

EXPECTED = long().to_csv(index=False, lineterminator="\n")


@pytest.fixture
def inspect(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(arguments, **files):
        for name, text in files.items():
            (tmp_path / name).write_text(text)
        return main(["inspect", *shlex.split(arguments)]), *capsys.readouterr()

    return run


def test_csv_prints_the_cells_alone_with_an_open_age_as_a_number(inspect):
    files = {"a": hmd("Exposure to risk", EXPOSURE), "b": hmd("Deaths", DEATHS)}
    code, out, err = inspect(
        "a b --sex male --csv", **{k: v.replace("  63 ", " 63+ ") for k, v in files.items()}
    )
    assert (code, out) == (0, EXPECTED)
    assert "60-63+" in err


def test_the_summary_shows_what_was_assumed(inspect):
    code, out, _ = inspect("a b", a=hmd("Deaths", DEATHS), b=hmd("Exposure to risk", EXPOSURE))
    assert code == 0
    for fact in (
        "Testland",
        "2001-2003",
        f"{DEATHS['total'].sum():,}",
        "No sex was chosen",
        "going by its title",
    ):
        assert fact in out


def test_the_example_can_be_cut_to_ages_and_years(inspect):
    _, out, _ = inspect("--example denmark --sex female --ages 0-0 --years 1974-1974 --csv")
    assert out == "year,age,deaths,exposure\n1974,0,303,34382.8333\n"


@pytest.mark.parametrize(
    "case", [case for case, (_, message, _) in AMBIGUOUS.items() if "NAME" not in message]
)
def test_the_option_in_a_message_can_be_pasted(inspect, case):
    code, out, err = inspect("t --csv", t=AMBIGUOUS[case][0])
    assert (code, out) == (2, "")
    remedy = re.search(r"(--\S+ \S+) \(in Python", err)[1]
    assert inspect(f"t --csv {remedy}")[:2] == (0, EXPECTED)


def test_files_can_be_given_by_what_they_hold(inspect):
    files = {"a": wide(DEATHS).to_csv(), "b": wide(EXPOSURE).to_csv()}
    assert inspect("--deaths a --population b --population-date mid --csv", **files)[:2] == (0, EXPECTED)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "No data were given"),
        ("t --example denmark", "one or the other"),
        ("--example denmark --where a=b", "one or the other"),
        ("t --where region", "NAME=VALUE"),
        ("t --where a=b --where a=c", "two values"),
        ("t --ages 90-50", "FIRST-LAST"),
    ],
)
def test_bad_arguments_exit_2_with_one_message(inspect, arguments, message):
    code, out, err = inspect(arguments)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_the_commands_load_no_heavy_library_until_they_run():
    code = "import sys, stackmort.cli.inspect, stackmort.cli.download; print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
