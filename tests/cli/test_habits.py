"""What an experienced newcomer would guess either works, or gets a suggestion."""

import inspect
import pydoc
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import truth
import warned
from nipype.interfaces.base import traits

import dipy_sc as sc
from dipy_sc.cli import main
from dipy_sc.cli._help import TASKS
from dipy_sc.cli._parser import OPTIONS
from dipy_sc.interfaces import SubsampleDWI

PUBLIC = [getattr(module, name) for module in (sc, sc.algorithms) for name in module.__all__]
FUNCTIONS = list(filter(inspect.isfunction, PUBLIC))


def help_of(words, capsys):
    with pytest.raises(SystemExit):
        main([*words, "--help"])
    return capsys.readouterr().out


def test_short_flags_comma_lists_and_extensions():
    assert main("generate 30,30 -b 1000,2500 -o a --format dvs,FSL".split()) == 0
    assert main("generate 30 30 --bvals 1000 2500 -o b --format siemens fsl".split()) == 0
    for suffix in ("dvs", "bval", "bvec"):
        assert Path(f"a.{suffix}").read_bytes() == Path(f"b.{suffix}").read_bytes()
    assert sc.write_gradients(sc.generate(6), "c", format=".dvs") == [Path("c.dvs")]


@pytest.mark.parametrize("line", ["generate 30", "plan 31 --model dti -b 1000 --runs 2"])
def test_a_design_without_an_output_is_a_preview(line, here, capsys):
    assert main(line.split()) == 0
    assert capsys.readouterr().out.endswith("To save the gradient table, add -o PREFIX.\n")
    assert not list(here.iterdir())
    assert main([*line.split(), "--format", "dvs"]) == 2
    assert "--format needs an output prefix; give --output" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("line", "meant"),
    [
        ("design 30", "generate"),
        ("subsampel dwi.bvec", "subsample"),
        ("generate 30 --bval 1000", "--bvals"),
        ("generate 30 --b0s=3", "--n-b0"),
        ("generate 30 --nthreads 2", "--num-threads"),
        ("subsample dwi.bvec -n 6 --out x", "--output"),
        ("subsample dwi.bvec -n 6 -o x --lmax 4", "--sh-order-max"),
        ("plan 30 --model dti --b_max 900", "--b-max"),
    ],
)
def test_a_near_miss_on_the_command_line_gets_a_suggestion(line, meant, capsys):
    assert main(line.split()) == 2
    assert capsys.readouterr().err.endswith(f"did you mean {meant}?\n")


def test_a_near_miss_in_python_gets_a_suggestion():
    with pytest.raises(AttributeError, match="did you mean generate"):
        sc.design  # noqa: B018
    with pytest.raises(TypeError, match="'seed'; did you mean rng"):
        sc.generate(30, seed=1)
    with pytest.raises(traits.TraitError, match="'seed'; did you mean rng"):
        SubsampleDWI(seed=1)


def test_options_that_mean_something_else_here_say_so(here, capsys):
    truth.write_scan(here / "dwi", sc.generate([30, 30], [1000, 2000]))
    assert main("assess dwi.bvec --b-max 1000".split()) == 0
    assert "--b-max is not used; to keep only some shells" in capsys.readouterr().err
    assert main("evaluate dwi.nii.gz --model dti --tolerance 0.05".split()) == 2
    assert "use --max-error" in capsys.readouterr().err
    assert main("generate -n 30".split()) == 2
    assert "its usual form is: dipy-sc generate COUNT" in capsys.readouterr().err


def test_no_seed_gives_new_results():
    gtab = sc.generate(60)
    assert len({tuple(sc.draw(gtab, 20, rng=None)) for _ in range(8)}) > 1
    assert len(sc.subsample(gtab, 10, rng=None, effort=0.1).indices) == 11


@pytest.mark.parametrize("names", [("b.bval", "v.bvec"), ("bvals", "bvecs"), ("b.txt", "v.txt")])
def test_gradients_are_read_in_dipy_s_order_too(names):
    gtab = truth.random_table([9], n_b0=1)
    np.savetxt(names[0], gtab.bvals[None])
    np.savetxt(names[1], gtab.bvecs.T)
    for found in (sc.read_gradients(*names), sc.read_gradients(*names[::-1])):
        assert np.allclose(found.gradients, gtab.gradients)


def test_pulse_timings_reach_dipy():
    gtab = sc.generate(30, big_delta=0.04, small_delta=0.012)
    assert gtab.tau == pytest.approx(0.036)
    assert sc.subsample(gtab, 10, effort=0.1).gtab.big_delta == 0.04
    with pytest.raises(sc.SchemeError, match=r"milliseconds; give 0\.04"):
        sc.generate(30, big_delta=40)
    with pytest.raises(sc.SchemeError, match="cannot be longer"):
        sc.generate(30, big_delta=0.01, small_delta=0.02)


def test_swapped_counts_and_b_values_are_named_before_the_search():
    with pytest.raises(sc.SchemeWarning, match="may be swapped"):  # the tests make it an error
        sc.generate([1000, 2000], [30, 60], effort=1e5)
    command = [sys.executable, "-m", "dipy_sc", *"generate 1000 -b 60 --effort 1e5".split()]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as child:
        first = child.stderr.readline()
        child.kill()
    assert first.startswith("dipy-sc: warning: this asks for 1000 directions at b = 60")


def test_a_design_goes_to_a_scanner_without_a_warning_but_a_scan_s_table_has_one(here, capsys):
    assert main("generate 30 -o design".split()) == 0
    for line in ("convert -o a.dvs", "reorder -o b --format ge mrtrix", "balance -o c.b"):
        assert main([line.split()[0], "design.bvec", *line.split()[1:]]) == 0
    sc.write_gradients(sc.read_gradients("design.bvec"), "d", format="philips")
    assert capsys.readouterr().err == ""
    truth.write_scan(here / "dwi", sc.generate(30))
    with warned.expect(warned.AXES_UNCONVERTED):
        sc.write_gradients(sc.read_gradients("dwi.nii.gz"), "e.dvs")


def test_help_lists_every_command_by_task_and_leads_with_the_main_options(capsys):
    assert sorted(name for names in TASKS.values() for name in names) == sorted(OPTIONS)
    assert re.search(r"design a protocol:\n  plan ", help_of([], capsys))
    flags = re.findall(r"^  (-[\w-]+)", help_of(["subsample"], capsys), re.M)
    assert flags[0] == "-n"
    assert flags.index("-o") < 6 < flags.index("--solver")
    for command in OPTIONS:
        assert help_of([command], capsys).startswith(f"usage: dipy-sc {command}")


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
def test_help_describes_every_parameter_in_place_under_a_plain_signature(function):
    text = pydoc.render_doc(function, renderer=pydoc.plaintext)
    for name in inspect.signature(function).parameters:
        assert re.search(rf"^    \*?{name} : .*\n        [\w\"]", text, re.M), name
    assert not re.search(r"\$|help\(dipy_sc|numpy\._typing|collections\.abc", text)
    assert "Returns" in text
