"""Logging in to the Human Mortality Database, and fetching its files."""

import os
import re
import time
from html.parser import HTMLParser
from typing import NamedTuple
from urllib.parse import urlsplit

import requests
import urllib3

from stackmort.data.limits import MAX_FILE_BYTES, require_within
from stackmort.errors import InputError, StackmortError
from stackmort.version import __version__

_LOGIN = "/Account/Login"
_TOKEN = "__RequestVerificationToken"
_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_MOST_REDIRECTS = 5
_LATER = "Try again later, or download the files in a browser."
_BUNDLE = "REQUESTS_CA_BUNDLE"
_CLOSED = re.compile(rb"maintenance|(?:temporarily|currently|service) unavailable|back soon", re.IGNORECASE)


class _Answer(NamedTuple):
    status: int
    content: bytes
    location: str
    """Where a redirect that was not followed points."""

    @property
    def is_page(self) -> bool:
        return self.content.lstrip(b"\xef\xbb\xbf \r\n\t").startswith(b"<")

    @property
    def asks_for_password(self) -> bool:
        return _LOGIN.lower() in self.location.lower() or (self.is_page and _LoginForm(self.content).asks)

    def require_open(self) -> None:
        """Stop at a page that says that the site is closed."""
        if _CLOSED.search(self.content[:100_000] + self.location.encode()):
            raise StackmortError("HMD's site says that it is closed for maintenance. Try again later.")


class _LoginForm(HTMLParser):
    """Finds the anti-forgery token, and whether a page asks for a password."""

    def __init__(self, page: bytes) -> None:
        super().__init__()
        self.token, self.asks = "", False
        self.feed(page[:1_000_000].decode("utf-8", "replace"))

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        field = dict(attrs)
        if tag == "input" and field.get("name") == _TOKEN:
            self.token = self.token or field.get("value") or ""
        self.asks |= tag == "input" and field.get("name") == "Password"


def require_private(url: str) -> None:
    """Refuse an address to which a password would travel unencrypted."""
    try:
        parts = urlsplit(url)
        safe = parts.scheme == "https" or (parts.scheme == "http" and parts.hostname in _LOOPBACK)
    except ValueError:
        safe = False
    if not safe or not parts.hostname or "@" in parts.netloc:
        raise InputError("The address of HMD must start with https:// and have no user name in it.")


class HmdSession(requests.Session):
    """A visit to HMD. No request outlasts the time-out by much, however slowly its answer drips in."""

    def __init__(self, url: str, timeout: float) -> None:
        require_private(url)
        super().__init__()
        self.url, self.timeout, self.logged_in = url.rstrip("/"), timeout, False
        self._welcome = _Answer(0, b"", "")
        self.headers["User-Agent"] = f"stackmort/{__version__}"
        self.max_redirects = _MOST_REDIRECTS
        self.trust_env = urlsplit(url).hostname not in _LOOPBACK
        self.verify = os.environ.get(_BUNDLE) or True

    def log_in(self, email: str, password: str) -> None:
        """Fill in the login form. The site answers a wrong password with the form again, and status 200."""
        answer = self._ask(_LOGIN)
        if not (token := _LoginForm(answer.content).token):
            answer.require_open()
            raise StackmortError(
                f"HMD's login page (status {answer.status}) has no login form that stackmort knows; the site "
                "may be down or have changed. Try later, or download the files in a browser."
            )
        answer = self._ask(_LOGIN, {"Email": email, "Password": password, _TOKEN: token})
        if answer.status == 401 or (answer.status < 400 and answer.asks_for_password):
            answer.require_open()
            raise InputError(
                "HMD refused the login. Check the email address and password (HMD_USERNAME and HMD_PASSWORD) "
                "by logging in at www.mortality.org."
            )
        if answer.status >= 400:
            raise StackmortError(f"HMD answered the login with status {answer.status}. {_LATER}")
        # A page that welcomes the user may well announce maintenance too, so this is judged by what follows.
        self._welcome, self.logged_in = answer, True

    def fetch(self, country: str, name: str) -> bytes:
        """One of a country's files."""
        answer = self._ask(f"/File/GetDocument/hmd.v6/{country}/STATS/{name}")
        if answer.status == 200 and not answer.is_page:
            return answer.content
        codes = (
            "the code on the country's page: Sweden is SWE, France FRATNP, Germany DEUTNP and the United "
            "Kingdom GBR_NP."
        )
        if answer.status == 404:
            raise InputError(f"HMD has no {name} for {country}. Check {codes}")
        answer.require_open()
        if answer.status in (401, 403) or answer.asks_for_password:
            self._welcome.require_open()
            raise StackmortError(
                f"HMD took the login, but then did not hand out {country}'s {name}. {_LATER}"
            )
        if answer.status == 200:
            raise InputError(
                f"HMD sent a web page, and no {name} for {country}. If the site is working, check {codes}"
            )
        raise StackmortError(f"HMD answered with status {answer.status} for {country}'s {name}. {_LATER}")

    def _ask(self, path: str, form: dict[str, str] | None = None) -> _Answer:
        deadline, content = time.monotonic() + self.timeout, bytearray()
        method = "GET" if form is None else "POST"
        try:
            # A redirect of the form is not followed, as that could carry the password to another site.
            with self.request(
                method,
                self.url + path,
                data=form,
                timeout=self.timeout,
                stream=True,
                allow_redirects=not form,
            ) as answer:
                _require_service(answer)
                while chunk := answer.raw.read1(65_536, decode_content=True):
                    content += chunk
                    require_within(MAX_FILE_BYTES, len(content), "HMD's answer", "bytes")
                    if time.monotonic() > deadline:
                        raise requests.Timeout
                return _Answer(answer.status_code, bytes(content), answer.headers.get("Location", ""))
        except (requests.Timeout, urllib3.exceptions.ReadTimeoutError):
            failure = f"did not answer within {self.timeout:g} seconds. Try again, or raise --timeout"
        except requests.exceptions.SSLError:
            failure = (
                "gave no secure connection with a certificate that this computer trusts. If your network "
                f"inspects traffic, as many offices do, set {_BUNDLE} to the file of its certificates"
            )
        except (OSError, urllib3.exceptions.HTTPError) as error:
            failure = f"could not be reached, or broke off ({type(error).__name__}). Check the connection"
            if "CA certificate bundle" in str(error):
                failure = f"was not asked, as the file of certificates does not exist. Correct {_BUNDLE}"
        # Raised out here so that it keeps no link to the library's error, which holds the request's body.
        raise StackmortError(f"{self.url} {failure}.")


def _require_service(answer: requests.Response) -> None:
    """Stop at a status that is about the site, whatever page comes with it."""
    wait = answer.headers.get("Retry-After", "")
    when = f"in {wait} seconds" if re.fullmatch(r"\d{1,6}", wait, re.ASCII) else "later"
    if answer.status_code == 429:
        raise StackmortError(f"HMD has had too many requests (status 429). Try again {when}.")
    if answer.status_code >= 500:
        raise StackmortError(
            f"HMD is down or closed for maintenance (status {answer.status_code}). Try again {when}."
        )
