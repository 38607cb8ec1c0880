import logging
import sys
import traceback

import pytest
import requests

from stackmort import InputError, StackmortError, download, read
from stackmort.reading.hmd_session import require_private
from tests.data.hmd_server import EMAIL, FORM, PASSWORD, serve
from tests.data.sample import assert_is_sample


@pytest.fixture(autouse=True)
def server(monkeypatch):
    with serve(monkeypatch) as running:
        yield running


def test_a_country_is_fetched_once_and_then_needs_no_account(server, tmp_path, monkeypatch):
    monkeypatch.setattr("platformdirs.user_cache_path", lambda name: tmp_path / name)
    paths = download("swe")
    assert_is_sample(read(*paths, sex="male"))
    assert paths[0] == tmp_path / "stackmort/hmd/SWE.Deaths_1x1.txt"
    server.requests.clear()
    monkeypatch.delenv("HMD_PASSWORD")
    assert (download("SWE"), server.requests) == (paths, [])


def test_refresh_replaces_the_files(tmp_path):
    download("SWE", folder=tmp_path)[0].write_text("old")
    assert_is_sample(read(*download("SWE", folder=tmp_path, refresh=True), sex="male"))


def test_a_wrong_password_is_told_from_a_page_with_status_200(tmp_path, monkeypatch):
    monkeypatch.setenv("HMD_PASSWORD", "wrong")
    with pytest.raises(InputError, match="refused the login"):
        download("SWE", folder=tmp_path)
    assert not list(tmp_path.iterdir())


def test_the_account_is_neither_saved_nor_logged(tmp_path, caplog, capsys):
    with caplog.at_level(logging.DEBUG):
        download("SWE", folder=tmp_path)
    everything = (
        caplog.text + "".join(capsys.readouterr()) + "".join(p.read_text() for p in tmp_path.iterdir())
    )
    assert "/Account/Login" in everything
    assert "sesame" not in everything
    assert "example.org" not in everything


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("silence", "did not answer within 0.3 seconds"),
        ("drip", "did not answer within 0.3 seconds"),
        ("no form", "no login form"),
        ("closed", "closed for maintenance"),
        ("error", "status 500"),
        ("cut", "broke off"),
        ("short", "not whole"),
        ("forward", "did not hand out"),
    ],
)
def test_a_failure_is_explained_and_leaves_the_earlier_files_whole(server, tmp_path, fault, message):
    paths = download("SWE", folder=tmp_path)
    paths[0].write_text("earlier")
    server.fault = fault
    with pytest.raises(StackmortError, match=message) as caught:
        download("SWE", folder=tmp_path, refresh=True, timeout=0.3 if "answer" in message else 30)
    assert (paths[0].read_text(), sorted(tmp_path.iterdir())) == ("earlier", list(paths))
    assert "sesame" not in "".join(traceback.format_exception(caught.value))
    assert "POST /Elsewhere" not in server.requests


MAINTENANCE = "<html>Down for maintenance"


@pytest.mark.parametrize("step", ["GET /Account", "POST /Account", "GET /File"])
@pytest.mark.parametrize(
    ("status", "page", "message"),
    [
        (200, MAINTENANCE, "maintenance"),
        (200, MAINTENANCE + FORM.replace("Token", ""), "maintenance"),
        (200, "<html>We are moving house", "later|If the site is working"),
        (503, FORM, "maintenance.*in 120 seconds"),
        (429, FORM, "too many requests.*in 120 seconds"),
        (403, "<html>Blocked", "refuses.*status 403"),
    ],
)
def test_trouble_at_the_site_is_not_blamed_on_the_password(server, tmp_path, step, status, page, message):
    server.trouble = step, status, page
    with pytest.raises(StackmortError, match=message) as caught:
        download("SWE", folder=tmp_path)
    assert "password" not in str(caught.value).lower()


def test_a_certificate_that_is_not_trusted_names_the_variable_that_mends_it(server, tmp_path, monkeypatch):
    def distrust(*_, **__):
        raise requests.exceptions.SSLError("CERTIFICATE_VERIFY_FAILED")

    monkeypatch.setattr("requests.adapters.HTTPAdapter.send", distrust)
    with pytest.raises(StackmortError, match=r"certificate.*REQUESTS_CA_BUNDLE"):
        download("SWE", folder=tmp_path)


def test_a_file_of_certificates_that_does_not_exist_is_named(server, tmp_path, monkeypatch):
    monkeypatch.setenv("STACKMORT_HMD_URL", f"https://127.0.0.1:{server.server_port}")
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(tmp_path / "none.pem"))
    with pytest.raises(StackmortError, match=r"does not exist. Correct REQUESTS_CA_BUNDLE"):
        download("SWE", folder=tmp_path)


@pytest.mark.parametrize(("code", "message"), [("FRA", "no Deaths_1x1.txt for FRA"), ("../x", "not an HMD")])
def test_a_wrong_country_code_is_named(tmp_path, code, message):
    with pytest.raises(InputError, match=message):
        download(code, folder=tmp_path)


def test_the_account_is_asked_for_only_in_a_terminal(tmp_path, monkeypatch):
    monkeypatch.delenv("HMD_USERNAME")
    monkeypatch.delenv("HMD_PASSWORD")
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr("sys.stdin.isatty", lambda: False)
    with pytest.raises(InputError, match="Set HMD_USERNAME"):
        download("SWE", folder=tmp_path)
    monkeypatch.setattr("sys.stdin.isatty", lambda: True)
    monkeypatch.setattr("builtins.input", lambda: EMAIL)
    monkeypatch.setattr("getpass.getpass", lambda _: PASSWORD)
    assert_is_sample(read(*download("SWE", folder=tmp_path), sex="male"))


@pytest.mark.parametrize(
    "url", ["ftp://localhost", "https://me:pw@localhost", "http://localhost:1@localhost", "localhost"]
)
def test_an_address_that_would_expose_the_password_is_refused(url, tmp_path, monkeypatch):
    monkeypatch.setenv("STACKMORT_HMD_URL", url)
    with pytest.raises(InputError, match="https"):
        download("SWE", folder=tmp_path)


def test_plain_http_is_only_for_this_computer():
    with pytest.raises(InputError, match="https"):
        require_private("http://hmd.invalid")
