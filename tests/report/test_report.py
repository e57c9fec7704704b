import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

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
    assert "scheme: &lt;img src=x onerror=alert(1)&gt;$title.bvec</h1>" in text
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


def test_the_methods_sentence_and_the_title_say_what_was_done():
    assert main("generate 30 60 -b 1000 2500 --n-b0 4 -o a --html a.html".split()) == 0
    assert main("subsample a.bvec -n 2500:20 --b0s 1 -o b --html b.html".split()) == 0
    whole = "30 directions at b = 1000 s/mm², 60 directions at b = 2500 s/mm² and 4 b0 volumes"
    designed, subset = (Path(name).read_text("utf-8") for name in ("a.html", "b.html"))
    assert f"A gradient scheme of {whole} was designed with dipy-sc" in designed
    assert "2500 s/mm² and 1 b0 volume was subsampled from an acquisition" in subset
    assert f"from an acquisition of {whole} with dipy-sc" in subset
    assert "<title>Designed gradient scheme: a</title>" in designed
    assert "<h1>Subsampled scan: b</h1>" in subset


def test_schemes_side_by_side_share_their_scales_and_markers():
    first, second = sc.generate([30, 30], [1000, 2000]), sc.generate(12, 2000)
    for figure in (sc.plot(first, second), sc.plot([first, second])):
        left, right = figure.axes[4:]
        assert left.get_xlim() == right.get_xlim()
        markers = [{x.get_label(): x.get_marker() for x in axes.lines} for axes in (left, right)]
        assert markers[1]["b=2000"] == markers[0]["b=2000"] != markers[0]["b=1000"]
    assert sc.plot({"$old": first, "new": second}).axes[0].get_title() == "$old, n=60"


def test_a_new_jupyter_kernel_shows_tables_and_pictures():
    script = """
import sys, dipy_sc as sc
from IPython.core.interactiveshell import InteractiveShell
shown = lambda result: InteractiveShell.instance().display_formatter.format(result)[0]
InteractiveShell.instance().display_formatter.active_types = ["text/html", "image/png"]
gtab = sc.generate(30)
for result in sc.assess(gtab), sc.precision(gtab, "dti"), sc.subsample(gtab, 30):
    assert "<table" in shown(result)["text/html"]
assert "matches" in shown(sc.compare(gtab, gtab))["text/html"]
assert shown(sc.plot(gtab))["image/png"][1:4] == b"PNG"
assert "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
