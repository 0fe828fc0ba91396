"""The package's own source, for the tests that read it."""

import ast
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "dhcent"
TREES = {
    file.relative_to(PACKAGE).as_posix(): ast.parse(file.read_text(encoding="utf-8"))
    for file in sorted(PACKAGE.rglob("*.py"))
}
