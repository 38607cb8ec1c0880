"""Logging in to the Human Mortality Database, and fetching its files."""

import time
from html.parser import HTMLParser
from urllib.parse import urlsplit

import requests
import urllib3

from stackmort.data.limits import MAX_FILE_BYTES, require_within
from stackmort.errors import InputError, StackmortError
from stackmort.version import __version__

_TOKEN = "__RequestVerificationToken"
_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_MOST_REDIRECTS = 5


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
        self.headers["User-Agent"] = f"stackmort/{__version__}"
        self.max_redirects = _MOST_REDIRECTS
        self.trust_env = urlsplit(url).hostname not in _LOOPBACK

    def log_in(self, email: str, password: str) -> None:
        """Fill in the login form. The site answers a wrong password with the form again, and status 200."""
        status, page = self._ask("/Account/Login")
        if not (token := _LoginForm(page).token):
            raise StackmortError(
                f"HMD's login page (status {status}) has no login form that stackmort knows; the site may be "
                "down or have changed. Try later, or download the files in a browser."
            )
        status, page = self._ask("/Account/Login", {"Email": email, "Password": password, _TOKEN: token})
        if status >= 500:
            raise StackmortError(f"HMD answered the login with status {status}. Try again later.")
        if status >= 400 or _LoginForm(page).asks:
            raise _refused()
        self.logged_in = True

    def fetch(self, country: str, name: str) -> bytes:
        """One of a country's files."""
        status, content = self._ask(f"/File/GetDocument/hmd.v6/{country}/STATS/{name}")
        is_page = content.lstrip(b"\xef\xbb\xbf \r\n\t").startswith(b"<")
        if status in (401, 403) or (is_page and _LoginForm(content).asks):
            raise _refused()
        if status == 404 or (status == 200 and is_page):
            raise InputError(
                f"HMD has no {name} for {country}. Check the code on the country's page: Sweden is SWE, "
                "France FRATNP, Germany DEUTNP and the United Kingdom GBR_NP."
            )
        if status != 200:
            raise StackmortError(
                f"HMD answered with status {status} for {country}'s {name}. Try again later."
            )
        return content

    def _ask(self, path: str, form: dict[str, str] | None = None) -> tuple[int, bytes]:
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
                while chunk := answer.raw.read1(65_536, decode_content=True):
                    content += chunk
                    require_within(MAX_FILE_BYTES, len(content), "HMD's answer", "bytes")
                    if time.monotonic() > deadline:
                        raise requests.Timeout
                return answer.status_code, bytes(content)
        except (requests.Timeout, urllib3.exceptions.ReadTimeoutError):
            failure = f"did not answer within {self.timeout:g} seconds. Try again, or raise --timeout"
        except (OSError, urllib3.exceptions.HTTPError) as error:
            failure = f"could not be reached, or broke off ({type(error).__name__}). Check the connection"
        # Raised out here so that it keeps no link to the library's error, which holds the request's body.
        raise StackmortError(f"{self.url} {failure}.")


def _refused() -> InputError:
    return InputError(
        "HMD refused the login. Check the email address and password (HMD_USERNAME and HMD_PASSWORD) by "
        "logging in at www.mortality.org."
    )
