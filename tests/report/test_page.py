"""The report in a real browser, and names that look like markup in every view."""

import csv
import io
import shutil

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from distsi_flower import analyze
from support import hospitals

NAMES = ["<script>alert(1)</script>", "=1+2", "[/bold]", r"$\frac{$", "$x$ \x1b[31m", "年齢"]
SHOWN = [name.replace("\x1b", r"\x1b") for name in NAMES]


def forced(tables, **keys):
    columns = list(next(iter(tables.values())).columns.drop("y"))
    return analyze(tables, outcome="y", always_include=columns, **keys)


@pytest.fixture(scope="module")
def hostile():
    names = {f"x{j}": name for j, name in enumerate(NAMES)}
    tables = {
        f"<img src={site}>": table.rename(columns=names).replace({"west": "</svg><b>"})
        for site, table in hospitals("binomial").items()
    }
    return forced(tables, family="binomial")


@pytest.fixture(scope="module")
def browser():
    path = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if path is None:
        pytest.skip("Chromium is not on PATH")
    # Every host is made to fail, so the browser's own services reach nobody.
    flags = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=flags)


@pytest.fixture
def opened(browser, tmp_path):
    """Open a report. It must fetch nothing, complain of nothing, and fit a printed page's width."""

    def opened(results):
        results.save(tmp_path)
        page, events = browser.new_page(viewport={"width": 670, "height": 900}), []
        for kind in ("request", "console", "dialog", "pageerror"):
            page.on(kind, lambda event: events.append(event))
        page.emulate_media(media="print")
        page.goto((tmp_path / "report.html").as_uri())
        assert len(events) == 1
        assert page.evaluate("document.documentElement.scrollWidth") <= 670
        return page

    return opened


def test_names_stay_text_in_the_page(opened, hostile):
    page = opened(hostile)
    assert page.locator("script, img, b").count() == 0
    assert page.locator(".estimates tbody th").all_text_contents()[:6] == SHOWN
    assert {*SHOWN, "ward=</svg><b>"} <= set(page.locator("svg text").all_text_contents())
    assert page.locator(".choices thead th").all_text_contents()[1] == "<img src=a>"
    assert "Panigrahi" in page.locator(".methods").inner_text()


def test_sixty_long_names_fit(opened):
    def lengthen(name):
        return name if name == "y" else f"{name}_" + "measured_on_admission_" * 5

    tables = {s: t.rename(columns=lengthen) for s, t in hospitals(columns=58).items()}
    page = opened(forced(tables, family="gaussian"))
    assert page.locator(".estimates tbody tr").count() == 60
    assert page.locator("svg").count() == 3


def test_nothing_selected_is_said(opened):
    page = opened(analyze(hospitals(), outcome="y", family="gaussian", penalty={"multiplier": 50}))
    assert "No site selected any predictor" in page.inner_text("body")
    assert page.locator("svg").count() == 0


def test_names_stay_text_elsewhere(hostile, tmp_path):
    assert all(name in hostile.summary() for name in SHOWN)
    assert "&lt;script&gt;" in hostile._repr_html_()
    assert "<script" not in hostile._repr_html_() + hostile.plot()._repr_svg_()
    cells = [
        cell
        for row in csv.reader(io.StringIO(hostile.save(tmp_path)[1].read_text()))
        for cell in row
    ]
    assert "'=1+2" in cells
    assert not any(cell.startswith("=") for cell in cells)


def test_the_plot_draws_the_tables_intervals(hostile):
    axes = hostile.plot().axes[0]
    drawn = [line.get_xdata() for line in axes.lines if len(line.get_xdata()) == 2]
    for limits in hostile.table[["lower", "upper"]].to_numpy():
        assert any(np.allclose(limits, each) for each in drawn)
    ticks = [float(label.get_text()) for label in axes.get_xticklabels()]
    assert np.exp(axes.get_xticks()) == pytest.approx(ticks)
