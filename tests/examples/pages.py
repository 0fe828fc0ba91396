"""The code on the Markdown pages. As a script, it runs all that can run, and reports in JSON."""

import contextlib
import io
import json
import re
import shlex
import shutil
import subprocess
from pathlib import Path

from dhcent.cli import main

ROOT = Path(__file__).parents[2]
PAGES = sorted(
    file.relative_to(ROOT).as_posix()
    for pattern in ("*.md", "docs/**/*.md", "deploy/**/*.md", "benchmarks/*.md", "examples/*.md")
    for file in ROOT.glob(pattern)
)
# A command is run only if it is known to stay on this machine, in the current folder.
_LOCAL = re.compile(r"(?!.*(://|--scheduler))dhcent ")
_BLOCK = re.compile(r"^( *)```(\S*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)


def blocks(page):
    """Each one's language, first line and code, and the output that is shown right after it."""
    text = (ROOT / page).read_text(encoding="utf-8")
    found = list(_BLOCK.finditer(text))
    assert 2 * len(found) == len(re.findall(r"^[ >]*(```|~~~)", text, re.MULTILINE)), page
    for block, after in zip(found, [*found[1:], None], strict=False):
        is_output = after and after[2] == "text" and not text[block.end() : after.start()].strip()
        code = re.sub(f"(?m)^{block[1]}", "", block[3])
        yield block[2], 1 + text.count("\n", 0, block.start(3)), code, after[3] if is_output else ""


def commands(code):
    for line in code.replace("\\\n", " ").splitlines():
        if line.strip() and not line.lstrip().startswith("#"):
            yield from (part.strip().removeprefix(".venv/bin/") for part in line.split("&&"))


def is_local(command):
    return bool(_LOCAL.match(command))


def _run_command(command):
    if not re.search(r"[|<>&;*$]", command):
        status = main(shlex.split(command, comments=True)[1:])  # a new process would take seconds
    else:
        done = subprocess.run(command, shell=True, stdout=subprocess.PIPE, text=True)
        status = done.returncode
        print(done.stdout, end="")
    assert status == 0, f"exit status {status}: {command}"


def _run_page(page):
    names = {"__name__": "__main__"}
    for language, line, code, _ in blocks(page):
        with (
            contextlib.redirect_stdout(io.StringIO()) as printed,
            contextlib.redirect_stderr(io.StringIO()) as told,
        ):
            if language == "python":
                exec(compile("\n" * (line - 1) + code, ROOT / page, "exec"), names)
            elif language == "sh":
                for command in filter(is_local, commands(code)):
                    _run_command(command)
        yield printed.getvalue(), told.getvalue()


if __name__ == "__main__":
    report = {}
    for number, page in enumerate(PAGES):
        shutil.copytree("examples", f"{number}/examples")  # each page starts from a fresh clone
        with contextlib.chdir(str(number)):
            report[page] = list(_run_page(page))
    print(json.dumps(report))
