"""A local server that logs in and hands out files as HMD's site does."""

import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs

from tests.data.sample import DEATHS, EXPOSURE, hmd

EMAIL, PASSWORD = "ann@example.org", "open & sesame"
FORM = (
    '<!DOCTYPE html><form method="post"><input name="Email"><input type="password" name="Password">'
    '<input value="t0ken" type="hidden" name="__RequestVerificationToken"></form>'
)


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        self.server.requests.append(f"{self.command} {self.path}")

    def answer(self, status, body="", missing=0, **headers):
        self.send_response(status)
        for name, value in {"Content-Length": len(body) + missing, **headers}.items():
            self.send_header(name.replace("_", "-"), value)
        self.end_headers()
        self.wfile.write(body.encode())

    def is_in_trouble(self):
        step, status, page = self.server.trouble
        if troubled := f"{self.command} {self.path}".startswith(step):
            self.answer(status, page, Retry_After="120")
        return troubled

    def do_GET(self):
        if self.is_in_trouble():
            return
        fault = self.server.fault
        if fault in ("silence", "drip"):
            with suppress(OSError):
                if fault == "drip":
                    self.answer(200, missing=10**6)
                while not self.server.closing.wait(0.02):
                    self.wfile.write(b" " if fault == "drip" else b"")
        elif self.path.startswith("/Account/Login"):
            page = {"no form": "<html>Sign in with a key", "closed": "<html>Back soon"}.get(fault, FORM)
            self.answer(200, page, Set_Cookie="pair=1; Path=/")
        elif "member=1" not in self.headers.get("Cookie", ""):
            self.answer(302, Location="/Account/Login?ReturnUrl=file")
        elif (text := self.server.files.get(self.path)) is None:
            self.answer(404)
        elif fault and "Exposures" in self.path:
            half = "".join(text.splitlines(keepends=True)[:-4])
            self.answer(500 if fault == "error" else 200, half, missing=99 if fault == "cut" else 0)
        else:
            self.answer(200, text)

    def do_POST(self):
        form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
        if self.is_in_trouble():
            return
        if form.get("__RequestVerificationToken") != ["t0ken"] or "pair=1" not in self.headers.get(
            "Cookie", ""
        ):
            self.answer(400)
        elif self.server.fault == "forward":
            self.answer(307, Location="/Elsewhere")
        elif (form["Email"], form["Password"]) == ([EMAIL], [PASSWORD]):
            self.answer(302, Location="/Home/Index", Set_Cookie="member=1; Path=/")
        else:
            self.answer(200, FORM)


@contextmanager
def serve(monkeypatch):
    """Start the server, and point stackmort at it with an account that works."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.fault, server.closing = [], "", threading.Event()
        server.trouble = "never", 200, ""
        server.files = {
            f"/File/GetDocument/hmd.v6/{code}/STATS/{name}_1x1.txt": hmd(title, numbers)
            for code in ("SWE", "GBR_NP")
            for name, title, numbers in (
                ("Deaths", "Deaths", DEATHS),
                ("Exposures", "Exposure to risk", EXPOSURE),
            )
        }
        monkeypatch.setenv("STACKMORT_HMD_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("HMD_USERNAME", EMAIL)
        monkeypatch.setenv("HMD_PASSWORD", PASSWORD)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.closing.set()
            server.shutdown()
