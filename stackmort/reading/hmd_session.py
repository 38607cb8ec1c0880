"""Logging in to the Human Mortality Database, and fetching its files."""

import os
import re
import time

import requests
import urllib3
from bs4 import BeautifulSoup

from stackmort.data.limits import MAX_FILE_BYTES, require_within
from stackmort.errors import InputError, StackmortError
from stackmort.version import __version__

_LOGIN = "/Account/Login"
_TOKEN = "__RequestVerificationToken"
_LOOPBACK = re.compile(r"https?://(localhost|127\.0\.0\.1|\[::1\])(:\d+)?(/.*)?")
_LATER = (
    "It may be closed for maintenance, or have changed. Try again later, or fetch the files in a browser."
)


def require_private(url: str) -> None:
    """Refuse an address to which a password would travel unencrypted."""
    if not (_LOOPBACK.fullmatch(url) or re.fullmatch(r"https://[\w.:\[\]-]+(/.*)?", url)):
        raise InputError("The address of HMD must start with https:// and have no user name in it.")


class HmdSession(requests.Session):
    """A visit to HMD. No request outlasts the time-out by much, however slowly its answer drips in."""

    def __init__(self, url: str, timeout: float) -> None:
        require_private(url)
        super().__init__()
        self.url = url.rstrip("/")
        self.timeout = timeout
        self.logged_in = False
        self.headers["User-Agent"] = f"stackmort/{__version__}"
        self.max_redirects, self.trust_env = 5, not _LOOPBACK.fullmatch(url)
        self.verify = os.environ.get("REQUESTS_CA_BUNDLE") or True

    def log_in(self, email: str, password: str) -> None:
        """Fill in the login form. The site answers a wrong password with the form again, and status 200."""
        if not (token := _token(self._ask(_LOGIN))):
            raise StackmortError(f"HMD's login page has no login form that stackmort knows. {_LATER}")
        if _token(self._ask(_LOGIN, {"Email": email, "Password": password, _TOKEN: token})):
            raise InputError(
                "HMD refused the login. Check the email address and password (HMD_USERNAME and HMD_PASSWORD) "
                "by logging in at www.mortality.org."
            )
        self.logged_in = True

    def fetch(self, country: str, name: str) -> bytes:
        """One of a country's files."""
        content = self._ask(f"/File/GetDocument/hmd.v6/{country}/STATS/{name}")
        if content.lstrip(b"\xef\xbb\xbf \r\n\t")[:1] not in (b"", b"<"):
            return content
        if _token(content):
            raise StackmortError(f"HMD took the login, but did not hand out {country}'s {name}. {_LATER}")
        raise InputError(
            f"HMD sent no {name} for {country}. Check the code on the country's page: Sweden is SWE, France "
            "FRATNP, Germany DEUTNP and the United Kingdom GBR_NP. If the code is right, the site may be "
            "closed for maintenance; try again later."
        )

    def _ask(self, path: str, form: dict[str, str] | None = None) -> bytes:
        """The site's answer, which is empty for a page that does not exist."""
        deadline, content = time.monotonic() + self.timeout, bytearray()
        try:
            # A redirect of the form is not followed, as that could carry the password to another site.
            with self.request(
                "POST" if form else "GET",
                self.url + path,
                data=form,
                timeout=self.timeout,
                stream=True,
                allow_redirects=not form,
            ) as answer:
                _require_service(answer)
                while answer.ok and (chunk := answer.raw.read1(65_536, decode_content=True)):
                    content += chunk
                    require_within(MAX_FILE_BYTES, len(content), "HMD's answer", "bytes")
                    if time.monotonic() > deadline:
                        raise requests.Timeout
                return bytes(content)
        except (requests.Timeout, urllib3.exceptions.ReadTimeoutError):
            failure = f"did not answer within {self.timeout:g} seconds. Try again, or raise --timeout"
        except requests.exceptions.SSLError:
            failure = (
                "gave no secure connection with a certificate that this computer trusts. If your network "
                "inspects traffic, as many offices do, set REQUESTS_CA_BUNDLE to the file of its certificates"
            )
        except (OSError, urllib3.exceptions.HTTPError) as error:
            failure = f"could not be reached, or broke off ({type(error).__name__}). Check the connection"
            if "CA certificate bundle" in str(error):
                failure = (
                    "was not asked, as the file of certificates does not exist. Correct REQUESTS_CA_BUNDLE"
                )
        # Raised out here so that it keeps no link to the library's error, which holds the request's body.
        raise StackmortError(f"{self.url} {failure}.")


def _token(page: bytes) -> str:
    """The anti-forgery token of a page that asks for a password, or an empty string."""
    fields = {
        field.get("name"): field.get("value")
        for field in BeautifulSoup(page[:1_000_000].decode("latin-1"), "html.parser")("input")
    }
    return str(fields.get(_TOKEN) or "") * ("Password" in fields)


def _require_service(answer: requests.Response) -> None:
    """Stop at a status that is about the site, whatever page comes with it."""
    if not answer.ok and answer.status_code != 404:
        wait = answer.headers.get("Retry-After", "")
        cause = (
            "has had too many requests"
            if answer.status_code == 429
            else "refuses, or is down for maintenance"
        )
        when = f"in {wait[:6]} seconds" if wait.isdecimal() else "later"
        raise StackmortError(f"HMD {cause} (status {answer.status_code}). Try again {when}.")
