"""Running the snippets and the commands of a page of the manual, in their order."""

import re
import shlex
from pathlib import Path

from stackmort.cli.main import build_parser, main
from tests import doc_files

STEPS = re.compile(
    r"^```python\n(?P<python>.*?)^```"
    r"|Save this as `(?P<name>[^`]+)`:\s+```csv\n(?P<content>.*?)^```"
    r"|^ *(?:[^\n]*&& python -m )?stackmort (?P<command>[a-z]+ [^\n#]*--[^\n#]*)",
    re.DOTALL | re.MULTILINE,
)


def steps(page):
    return list(STEPS.finditer(page.read_text(encoding="utf-8")))


def run_page(page, monkeypatch, folder, skip=()):
    """Run every step but the commands to `skip`, in a folder that has the files which the manual names."""
    monkeypatch.chdir(folder)
    if any(step["command"] for step in steps(page)):
        doc_files.write_all(folder)
    namespace = {"__name__": "snippet"}
    for step in steps(page):
        if step["python"]:
            exec(compile(step["python"], page.name, "exec", dont_inherit=True), namespace)
        elif step["name"]:
            Path(step["name"]).write_text(step["content"], encoding="utf-8")
        elif step["command"] not in skip:
            _run(step["command"])


def _run(command):
    arguments = shlex.split(command.replace("FILE...", "SWE.* --sex male"))
    if arguments[0] == "download":  # it needs an account
        build_parser().parse_args(arguments)
    else:
        assert main(arguments + ["--draws", "100"] * (arguments[0] != "inspect")) == 0, command
