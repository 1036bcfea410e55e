"""The report in a real browser, and names that look like markup in every view."""

import csv
import io
import shutil

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

from distsi_flower import analyze
from support import fit, hospitals

NAMES = ["<script>alert(1)</script>", "=1+2", "[/bold]", r"$\frac{$", "$x$ \x1b[31m", "年齢"]
SHOWN = [name.replace("\x1b", r"\x1b") for name in NAMES]


def forced(tables, **keys):
    columns = list(next(iter(tables.values())).columns.drop("y"))
    return analyze(tables, outcome="y", always_include=columns, **keys)


@pytest.fixture(scope="module", params=["mle", "robust"])
def hostile(request):
    names = {f"x{j}": name for j, name in enumerate(NAMES)}
    tables = {
        f"<img src={site}>": table.rename(columns=names).replace({"west": "</svg><b>"})
        for site, table in hospitals("binomial").items()
    }
    for table in tables.values():
        table["spare"] = np.arange(len(table)) % 7
    columns = [*NAMES, "ward"]
    return fit(tables, "binomial", always_include=columns, method=request.param)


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
    drawn = page.locator(".forest text").all_text_contents()
    assert set(SHOWN) <= {text.removeprefix("ward=") for text in drawn} >= {"</svg><b>"}
    assert page.locator(".choices thead th").all_text_contents()[1] == "<img src=a>"
    assert "Panigrahi" in page.locator(".methods").inner_text()


def test_sixty_long_names_fit(opened):
    def lengthen(name):
        return name if name == "y" else f"{name}_" + "measured_on_admission_" * 5

    tables = {s: t.rename(columns=lengthen) for s, t in hospitals(columns=58).items()}
    page = opened(forced(tables, family="gaussian"))
    assert page.locator(".estimates tbody tr").count() == 60
    assert page.locator("svg").count() == 3


def test_each_sites_plot_draws_its_estimates_on_its_axis(opened, tmp_path):
    page = opened(fit(hospitals("poisson"), "poisson", method="robust"))
    own = pd.read_csv(tmp_path / "site_estimates.csv").query("term == 'x0'")
    plot = page.locator(".by-site figure").first
    assert f"I² {own['i_squared'].iloc[0]:.0%}, 3 sites" in plot.inner_text()
    ticks = plot.locator(".tick").evaluate_all(
        "all => all.map(each => [+each.getAttribute('x'), Math.log(+each.textContent)])"
    )
    ends = plot.locator(".site path:not(.mark)").evaluate_all(
        "all => all.map(each => each.getBBox()).map(box => [box.x, box.x + box.width])"
    )
    drawn = np.polyval(np.polyfit(*np.transpose(ticks), 1), ends)
    assert drawn == pytest.approx(own[["lower", "upper"]].to_numpy(), abs=0.002)


def test_results_come_first_and_many_sites_fold_away(opened):
    table = hospitals(rows=(2400,), columns=2)["a"].drop(columns="ward")
    tables = {f"hospital {k}": table[k::40] for k in range(40)}
    results = fit(tables, method="robust")
    page = opened(results)
    assert page.locator("h2").first.inner_text() == "Estimates"
    assert page.locator(".sites tbody tr").count() == 40
    assert not page.locator(".sites").is_visible()
    assert page.locator(".by-site figure").first.locator(".site").count() == 12
    assert "28 others" in page.locator(".by-site").text_content()
    assert "hospital 39" not in results.summary()


@pytest.mark.parametrize("method", ["mle", "robust"])
def test_nothing_selected_is_said(opened, method):
    page = opened(fit(hospitals(), method=method, penalty={"multiplier": 50}))
    assert "No site selected any predictor" in page.inner_text("body")
    assert page.locator("svg").count() == 0


def test_names_stay_text_elsewhere(hostile, tmp_path):
    assert all(name in hostile.summary() for name in SHOWN)
    assert "&lt;script&gt;" in hostile._repr_html_()
    assert "<script" not in hostile._repr_html_() + hostile.plot()._repr_svg_()
    tables = [path.read_text() for path in hostile.save(tmp_path) if path.suffix == ".csv"]
    cells = [cell for text in tables for row in csv.reader(io.StringIO(text)) for cell in row]
    assert "'=1+2" in cells
    assert not any(cell.startswith("=") for cell in cells)


def test_the_plot_draws_the_tables_intervals(hostile):
    axes = hostile.plot().axes[0]
    drawn = [line.get_xdata() for line in axes.lines if len(line.get_xdata()) == 2]
    for limits in hostile.table[["lower", "upper"]].to_numpy():
        assert any(np.allclose(limits, each) for each in drawn)
    ticks = [float(label.get_text()) for label in axes.get_xticklabels()]
    assert np.exp(axes.get_xticks()) == pytest.approx(ticks)
