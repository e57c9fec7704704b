import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
import truth

import dipy_sc as sc
from dipy_sc.cli import main


def marks(axes):
    return [np.asarray(collection.get_offsets()) for collection in axes.collections]


def test_the_view_is_equal_area():
    u = sc.algorithms.tessellation(4)
    points = marks(sc.plot(truth.table_of(u)).axes[0])[-1]
    assert np.allclose(np.sum(points**2, axis=1), 1 - np.abs(u[:, 2]))


def test_a_subset_is_drawn_against_what_it_dropped():
    dropped, kept = marks(sc.plot(sc.subsample(truth.random_table([20]), 7)).axes[0])
    assert (len(dropped), len(kept)) == (13, 7)


@pytest.mark.parametrize(("counts", "shells"), [("8 16", 2), ("2000:16", 1), ("3 16", 2)])
def test_a_subset_s_page_has_the_original_s_figures_beside_its_own(here, counts, shells):
    gtab = truth.random_table([20, 40])
    sc.write_gradients(gtab, "s")
    line = f"subsample s.bvec -n {counts} --effort 0.05 -o half --html half.html"
    assert main(line.split()) == 0
    table = (here / "half.html").read_text().split("<table")[1]
    rows = re.findall(r"<tr><td>(.*?)</td><td>(\d+)</td><td>(.*?)</td>", table)
    own, whole = (truth.shells_of(each)[-1] for each in (sc.read_gradients("half.bvec"), gtab))
    first = rows.index(("b=2000", "16", f"{truth.separation(own):.2f}"))
    assert rows[first + 1] == ("b=2000, original", "40", f"{truth.separation(whole):.2f}")
    assert len(rows) == 3 + (3 if shells > 1 else 1)


def test_only_a_whole_scheme_has_the_panel_on_stopping_early():
    gtab = truth.random_table([20])
    for drawn, expected in ((gtab, True), (sc.subsample(gtab, 7), False)):
        assert any("stops early" in axes.get_title() for axes in sc.plot(drawn).axes) == expected


@pytest.mark.parametrize(("counts", "panels"), [([1], 4), ([6, 1, 9], 7), ([3] * 9, 4)])
def test_any_scheme_can_be_drawn(tmp_path, counts, panels):
    figure = sc.plot(truth.random_table(counts), antipodal=len(counts) > 1)
    figure.savefig(tmp_path / "a.png")
    assert len(figure.axes) == panels


@pytest.fixture
def page(here):
    name = "<img src=x onerror=alert(1)>$title.bvec"
    sc.write_gradients(truth.random_table([7, 9]), name)
    assert main(["assess", name, "--html", "page.html"]) == 0
    return here / "page.html"


def test_the_page_stands_alone_and_names_stay_text(page):
    text = page.read_text()
    assert "<h1>&lt;img src=x onerror=alert(1)&gt;$title.bvec</h1>" in text
    assert "<img src=x" not in text
    assert not re.search(r"https?:|href=|src=\"(?!data:)", text)
    assert f"dipy-sc {sc.__version__}" in text
    shells = json.loads(re.search(r'id="scheme">(.*?)</script>', text)[1])["shells"]
    assert [len(shell["kept"]) for shell in shells] == [7, 9]


def test_the_sphere_turns_in_a_browser(page):
    browser = shutil.which("chromium")
    if browser is None:
        pytest.skip("chromium is not installed")
    probe = """<script>const before = canvas.toDataURL();
    canvas.dispatchEvent(new KeyboardEvent("keydown", {key: "ArrowLeft"}));
    document.title = canvas.toDataURL() === before ? "still" : "turned";</script>"""
    page.write_text(page.read_text().replace("</body>", probe + "</body>"))
    flags = (
        "headless disable-gpu no-first-run disable-background-networking "
        "disable-component-update dump-dom"
    )
    flags += " no-sandbox" * (os.geteuid() == 0)
    command = [
        browser,
        *(f"--{flag}" for flag in flags.split()),
        f"--user-data-dir={page.parent / 'profile'}",
    ]
    dom = subprocess.run(
        [*command, page.as_uri()], capture_output=True, text=True, timeout=120
    ).stdout
    assert "<title>turned</title>" in dom
