import re
from pathlib import Path

import pytest


@pytest.mark.parametrize(
    "pages",
    [["README.md"], ["docs/first-analysis.md", "docs/notebooks.md"]],
    ids=["readme", "docs"],
)
def test_the_code_on_the_pages_runs(pages, python, checkout):
    out = python(Path(__file__).with_name("run_page.py"), *(checkout / page for page in pages))
    assert len(re.findall(r"steps run: [1-9]", out)) == len(pages)
