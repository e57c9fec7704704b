"""The examples in the manual and in --help run, and the manual's links lead somewhere."""

import re
import shlex
import shutil
from decimal import Decimal
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from warned import AXES_UNCONVERTED, UNCAPPED_FIT, allow

import dipy_sc
from dipy_sc.cli import main
from dipy_sc.cli._parser import EXAMPLES
from dipy_sc.measure._quality import DEFINITIONS
from tools.write_reference import pages

ROOT = Path(__file__).resolve().parents[1]
COMMAND = r"(?:^|bin/)dipy-sc (.*)"
DECIMAL = r"\d+\.\d+(?:e[-+]\d+)?"
SEARCHED = "<!-- The decimals depend on a search. -->\n"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The warnings that each page's examples may give. Any other warning fails the test.
ALLOWED_WARNINGS = {
    "nipype.md": [AXES_UNCONVERTED],
    "objectives.md": [UNCAPPED_FIT],
}


@pytest.fixture
def scan(here, small_64d):
    """A real scan, and a study of four such of which the last has an axis flipped."""
    image, bval, bvec = small_64d
    for prefix in [Path("dwi"), *(Path(f"bids/sub-0{k}/dwi/sub-0{k}_dwi") for k in range(1, 5))]:
        prefix.parent.mkdir(parents=True, exist_ok=True)
        nib.save(nib.load(image), f"{prefix}.nii.gz")
        shutil.copy(bval, f"{prefix}.bval")
        shutil.copy(bvec, f"{prefix}.bvec")
    np.savetxt(f"{prefix}.bvec", np.nan_to_num(np.loadtxt(bvec) * [1, -1, 1]).T)
    (here / "index.txt").write_text("1 " * 65)


def run_example(language, block, names):
    if language == "python":
        exec(block, names)
    for line in re.findall(COMMAND, block, re.M) if language == "sh" else ():
        # There is no cluster here, so that example runs on this machine.
        assert main(shlex.split(line.replace("SLURM", "Linear"))) == 0, line


def comparable(text, searched):
    """Return the words, and the decimal numbers unless another processor may find other ones."""
    text = re.sub(r"between \d+ and \d+", "some", text)  # a search's range of counts
    words = [re.sub(rf"[-+]?{DECIMAL}", "0.0", line).split() for line in text.splitlines()]
    return words, [] if searched else re.findall(rf"[-+]?{DECIMAL}", text)


def assert_shown(block, printed, searched):
    """Whole numbers must be equal, and decimals equal up to rounding in their last digit."""
    (words, shown), (printed_words, found) = (comparable(t, searched) for t in (block, printed))
    assert words == printed_words
    for expected, value in zip(shown, found, strict=True):
        digit = 10.0 ** Decimal(expected).as_tuple().exponent
        assert float(value) == pytest.approx(float(expected), abs=1.01 * digit)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(p, marks=allow(*ALLOWED_WARNINGS.get(p.name, ())))
        for p in PAGES
        if "```python" in p.read_text() or "\ndipy-sc " in p.read_text()
    ],
    ids=lambda p: p.name,
)
def test_examples_run_and_print_what_is_shown(scan, page, capsys, request):
    if "interfaces.mrtrix3" in page.read_text():
        request.getfixturevalue("mrtrix")
    names, printed = {}, ""
    blocks = re.findall(rf"({SEARCHED})?```(\w+)\n(.*?)```", page.read_text(), re.S)
    for searched, language, block in blocks:
        if language == "text":
            assert_shown(block, printed, searched)
        run_example(language, block, names)
        printed = re.sub(r"(?m)^\d{6}-.* nipype\..*\n\t.*\n", "", capsys.readouterr().out)


def test_the_readme_s_commands_find_no_fault_in_their_results(scan, capsys):
    lines = re.findall(r"(?:^|bin/)dipy-sc ((?:generate|subsample) .*)", PAGES[0].read_text(), re.M)
    assert len(lines) >= 2
    for line in lines:
        assert main(shlex.split(line)) == 0
        printed = capsys.readouterr()
        assert "warning" not in printed.err.lower(), line
        assert "Problem" not in printed.out, line
        assert len(printed.out.splitlines()) <= 8, line


def test_examples_in_help(scan):
    for command, examples in EXAMPLES.items():
        for line in filter(None, examples):  # `compile` has no arguments, and a test of its own
            assert main([command, *shlex.split(line)]) == 0, line


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]


def test_the_reference_pages_are_current():
    """If this fails, run tools/write_reference.py."""
    for path, text in pages().items():
        assert path.read_text("utf-8") == text


def test_the_manual_defines_every_printed_figure():
    page = (ROOT / "docs/quality.md").read_text()
    assert all(f"| {name} | {text} |" in page for name, text in DEFINITIONS.items())


def test_the_citation_names_this_version():
    assert f"\nversion: {dipy_sc.__version__}\n" in (ROOT / "CITATION.cff").read_text()
