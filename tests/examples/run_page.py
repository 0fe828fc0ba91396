"""Run a Markdown page's python blocks, and the dhcent commands in its sh blocks, in order."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

from dhcent.cli import main


def run_command(line):
    if re.search(r"[|<>&;*$]", line):
        status = subprocess.run(line, shell=True).returncode
    else:  # without a new process, which would take seconds to start
        try:
            status = main(shlex.split(line, comments=True)[1:])
        except SystemExit as stop:
            status = stop.code
    assert status == 0, f"exit status {status}: {line}"


def run_page(page):
    text = Path(page).read_text(encoding="utf-8")
    names, steps = {"__name__": "__main__"}, 0
    for block in re.finditer(r"^```(python|sh)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if block[1] == "python":
            lines_before = "\n" * text.count("\n", 0, block.start(2))
            exec(compile(lines_before + block[2], page, "exec"), names)
            steps += 1
            continue
        for line in block[2].replace("\\\n", " ").splitlines():
            if line.startswith("dhcent "):
                run_command(line)
                steps += 1
    print(f"\nsteps run: {steps}")


if __name__ == "__main__":
    for page in sys.argv[1:]:
        run_page(page)
