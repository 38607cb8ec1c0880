import re
import shlex
import subprocess
import sys

import pytest

from stackmort.cli.main import main
from stackmort.reading import opening as sources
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


def test_a_total_of_one_sex_among_both_says_whose_it_is(inspect):
    _, _, err = inspect("a b --sex both --csv", a=hmd("Deaths", DEATHS), b=hmd("Exposure to risk", EXPOSURE))
    for sex in ("male", "female"):
        assert f"Receipt: Deaths counted: {DEATHS[sex].sum():,} (Testland {sex})\n" in err
    assert re.search(r"Rows of a read: \d+\n", err)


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
    "case", [case for case, (_, message, _) in AMBIGUOUS.items() if not re.search("NAME|VALUE", message)]
)
def test_the_option_in_a_message_can_be_pasted(inspect, case):
    code, out, err = inspect("t --csv", t=AMBIGUOUS[case][0])
    assert (code, out) == (2, "")
    remedy = re.search(r"(--\S+ \S+) \(in Python", err)[1]
    assert inspect(f"t --csv {remedy}")[:2] == (0, EXPECTED)


def test_both_sexes_come_side_by_side_from_one_reading(inspect, monkeypatch):
    opened, content = [], sources.file_content
    monkeypatch.setattr(sources, "file_content", lambda *given: opened.append(given) or content(*given))
    table = long("male", "female")
    _, out, _ = inspect("t --sex both --csv", t=table.to_csv(index=False))
    assert out == table[["year", "age", "deaths", "exposure", "sex"]].to_csv(index=False, lineterminator="\n")
    assert sum(len(given) == 1 for given in opened) == 1  # The others look at its start.
    assert inspect("t --sex both")[1].count("Population") == 2


def test_a_table_with_no_sexes_is_not_given_out_as_both(inspect):
    code, _, err = inspect("t --sex both", t=EXPECTED)
    assert (code, "men and of women apart" in err) == (2, True)


LIVES = (
    "Sex,Date of birth,Entry,Exit,Status\n"
    "M,01/01/1950,01/01/2019,01/01/2021,left\n"
    "F,01/01/1950,01/01/2019,02/07/2020,Z\n"
    "F,01/01/2030,01/01/2019,01/01/2020,left\n"
)


def test_a_file_of_lives_is_counted_with_the_flags_that_settle_it(inspect):
    flags = "--date-order dmy --status Z=death --drop-invalid --study-start 2020-01-01 --study-end 2020-12-31"
    _, out, err = inspect(f"t --sex both --csv {flags}", t=LIVES)
    assert out.splitlines()[1:] == ["2020,70,0,1,male", "2020,70,1,0.5,female"]
    assert "1950" not in out + err


def test_lives_with_no_sexes_are_not_given_out_as_both(inspect):
    code, _, err = inspect(
        "t --sex both", t="Born,Entry,Exit,Status\n1950-01-01,2019-01-01,2020-07-02,died\n"
    )
    assert (code, "sex" in err) == (2, True)


def test_rates_alone_are_printed_in_a_further_column(inspect):
    _, out, _ = inspect("t --csv", t="year,age,mx\n2001,60,0.0125\n")
    assert out == "year,age,deaths,exposure,rate\n2001,60,,,0.0125\n"


def test_wildcards_and_a_tilde_work_where_the_shell_leaves_them(inspect, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    files = {"SWE.d": hmd("Deaths", DEATHS), "SWE.e": hmd("Exposure to risk", EXPOSURE)}
    assert inspect("~/SWE.* --sex male --csv", **files)[:2] == (0, EXPECTED)
    assert inspect("--deaths ~/*.d --exposure S?E.e --sex male --csv")[:2] == (0, EXPECTED)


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


@pytest.mark.parametrize(
    ("text", "flags", "printed"),
    [
        (
            "age,sex,q\n60,M,6\n61,M,7\n60,F,4\n61,F,5",
            "--table-name male --rates-per 1000",
            "age,q\n60,0.006",
        ),
        (
            "x\nage,2030,2031\n60,1%,2%\n61,1%,1%",
            "--kind scale --cells A2:C4",
            "age,year,improvement\n60,2030,0.01",
        ),
        ("term,rate (%)\n1,2.5", "", "term,rate\n1,0.025"),
    ],
)
def test_a_table_for_a_valuation_is_printed_plainly_and_reads_back(inspect, text, flags, printed):
    code, out, err = inspect(f"t --csv {flags}", t=text)
    assert (code, out.startswith(printed), "Receipt" in err) == (0, True, True)
    assert inspect(f"t --csv {'--kind scale' * ('year' in out)}", t=out)[1] == out


def test_a_file_of_members_gets_a_receipt_and_takes_the_readers_options(inspect):
    text = "Our scheme\nsex,age,Pension/month,Z\nM,70,100,a\nF,71,50,b\nF,72,7,c\n"
    code, out, _ = inspect("t --cells A2:D5 --where Z=a --where Z=b", t=text)
    assert code == 0
    for line in ("Rows in t +3", "by their 'Z' +1", "pensions of men +1,200", "pensions of women +600"):
        assert re.search(f"{line}\n", out)


def test_lives_with_an_age_and_no_dates_are_told_what_they_lack(inspect):
    text = "age,sex,sampled,futime,death\n65,M,1997,900,1\n66,M,1998,200,0\n"
    assert "--column entry_year=NAME" in inspect("t", t=text)[2]
    out = inspect("t --column entry_year=sampled --column days=futime --csv")[1]
    assert "\n1999,67,1," in out
