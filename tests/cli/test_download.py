import pytest

from stackmort import read_panel
from stackmort.cli.main import main
from tests.data.hmd_server import serve


@pytest.fixture(autouse=True)
def server(monkeypatch):
    with serve(monkeypatch) as running:
        yield running


def test_several_countries_take_one_login_and_make_a_panel(server, tmp_path, capsys):
    assert main(["download", "SWE", "GBR_NP", "--out", str(tmp_path)]) == 0
    assert sorted(capsys.readouterr().out.splitlines()) == sorted(map(str, tmp_path.iterdir()))
    assert server.requests.count("POST /Account/Login") == 1
    assert read_panel(tmp_path).countries == ("GBR_NP", "SWE")


def test_a_wrong_password_exits_2_and_is_not_printed(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("HMD_PASSWORD", "hunter2")
    assert main(["download", "SWE", "--out", str(tmp_path)]) == 2
    out, err = capsys.readouterr()
    assert (out, "refused the login" in err, "hunter2" in err) == ("", True, False)
