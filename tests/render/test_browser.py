"""The report in a real browser."""

import json
import os
import shutil

import pandas as pd
import pytest

from dhcent.text.plain import printable

OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        give_up = pytest.fail if os.environ.get("DHCENT_REQUIRE_DATA") else pytest.skip
        give_up("chromium is not on PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=OFFLINE)


def open_cleanly(browser, file, figures=13):
    """Open a report, and check that all its figures load with no error and no request."""
    page, complaints, requests = browser.new_page(), [], []
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", lambda error: complaints.append(str(error)))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(file.as_uri())
    assert complaints == []
    assert [url for url in requests if not url.startswith("data:")] == [file.as_uri()]
    assert (
        page.evaluate("[...document.images].map(image => image.naturalWidth > 0)")
        == [True] * figures
    )
    return page


def linear_column(page):
    return page.locator(".ranking").first.locator("td:nth-child(2) bdi").all_inner_texts()


def test_hostile_ids_stay_text(browser, command, hostile, hostile_log, tmp_path):
    status, out, _ = command("compare", hostile_log, "-o", tmp_path / "r.html", "--top", 20)
    assert status == 0 and "\x1b" not in out and "[/bold]" in out
    page = open_cleanly(browser, tmp_path / "r.html")
    assert linear_column(page) == [printable(text) for text in hostile]
    assert page.title() == "Centrality in &lt;log&gt;.csv"
    assert page.locator("script, td b, td img").count() == 0
    page.set_viewport_size({"width": 380, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 380


def test_hostile_ids_stay_text_in_a_change(browser, command, hostile, tmp_path):
    rows = [
        (f"{at}-{size}", item, shop)
        for at, shop in enumerate(hostile[7:10])
        for size in range(2, 9)
        for item in [hostile[0], *hostile[1 + at :][:size]]
    ]
    pd.DataFrame(rows, columns=["basket", "item", "shop"]).to_csv(tmp_path / "log.csv", index=False)
    assert command("rank", tmp_path / "log.csv", "--by=shop", "-o", tmp_path / "shops")[0] == 0
    status, out, _ = command("compare", tmp_path / "shops", "-o", tmp_path / "r.html")
    assert status == 0 and "\x9b" not in out
    page = open_cleanly(browser, tmp_path / "r.html", figures=3)
    assert page.locator(".periods tbody th").all_inner_texts() == list(
        map(printable, sorted(hostile[7:10]))
    )
    assert page.locator(".moves").nth(2).locator("bdi").all_inner_texts() == hostile[1:3][::-1]
    assert page.locator("script, td b, th b, td img, th img").count() == 0
    page.set_viewport_size({"width": 380, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 380


def test_the_paper_s_co_tags(browser, command, shared, tmp_path):
    assert command("compare", shared / "data" / "tags-math-sx", "-o", tmp_path / "r.html")[0] == 0
    page = open_cleanly(browser, tmp_path / "r.html")
    expected = json.loads((shared / "expected" / "tags-math-sx.json").read_text())
    assert linear_column(page) == expected["models"]["linear"]["table_1"]
    assert "170,476" in page.inner_text("dl")
    assert "3 components" in page.locator(".warning").first.inner_text()
