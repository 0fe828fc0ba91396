import re
from pathlib import Path

import pytest


@pytest.mark.parametrize("page", ["README.md", "docs/first-analysis.md", "docs/notebooks.md"])
def test_the_code_on_the_page_runs(page, python, checkout):
    out = python(Path(__file__).with_name("run_page.py"), checkout / page)
    assert int(re.search(r"steps run: (\d+)", out)[1]) > 0
