"""Lists, sidecars and header extensions are cut, and otherwise stay as they were."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import truth
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import dipy_sc as sc
from dipy_sc.cli import main

TABLE = truth.random_table([4])
ALL, KEPT = range(5), [3, 0, 3, 4]


@pytest.fixture(autouse=True)
def scan(here):
    truth.write_scan(here / "dwi", TABLE, suffix=".nii")


def take(*more):
    return main(["take", "dwi.nii", "-i", *map(str, KEPT), "-o", "x", "--force", *more])


def lines(form, volumes, end="\n"):
    return "".join(form.format(k=k) + end for k in volumes)


def cells(form, volumes, separator):
    return separator.join(form.format(k=k) for k in volumes)


# From the volumes to a file's text.
LISTS = {
    "outlier map": lambda v: "One row per scan. Outlier: 1, Non-outlier: 0\n" + lines("{k} 0 ", v),
    "confounds": lambda v: "fd\tfile\tk\n" + lines("n/a\trun {k}.nii\t{k}", v),
    "empty cells": lambda v: "a,b,c\n" + lines(",{k},", v),
    "quotes": lambda v: '"name","k"\r\n' + lines('"a, {k}",{k}', v, "\r\n"),
    "decimal commas": lambda v: "x;y\n" + lines("0,{k}0;1e-{k}", v),
    "pandas": lambda v: "0,1,2\n" + lines("{k},0.5,0.25", v),
    "pandas with its index": lambda v: ",0,1\n" + lines("{k},0.5,0.25", v),
    "a row of NaN": lambda v: "a\tb\n" + "".join(f"{k}\t{k}\n" if k else "\t\n" for k in v),
    "comments": lambda v: "# made on Monday\n\n" + lines("{k}  # volume {k}", v) + "\n# end\n",
    "no last line end": lambda v: cells("0.{k}00", v, "\n"),
    "labels": lambda v: lines("volume_{k}", v),
    "spreadsheet errors": lambda v: lines("#N/A\t{k}", v),
    "one row": lambda v: cells("{k}", v, " ") + " \n",
    "a row of labels": lambda v: cells("AP{k}", v, ",") + "\n",
    "brackets": lambda v: f"[{cells('{k}.0', v, ', ')}]",
    "named rows": lambda v: (
        "Motion\n" + "".join(f"{a}\t{cells('{k},5', v, chr(9))}\n" for a in "xy")
    ),
    "named columns": lambda v: cells("v{k}", v, ";") + "\n" + cells("{k}", v, ";") + "\n",
}


@pytest.mark.parametrize("codec", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("form", LISTS)
def test_a_list_changes_in_nothing_but_its_volumes(form, codec):
    Path("list.txt").write_bytes(LISTS[form](ALL).encode(codec))
    assert take("--companion", "list.txt") == 0
    assert Path("x_list.txt").read_bytes() == LISTS[form](KEPT).encode(codec)


def test_a_table_of_words_that_may_lack_a_row_is_named(capsys):
    Path("list.tsv").write_text("label\n" + lines("v{k}", range(4)))
    assert take("--companion", "list.tsv") == 0
    assert "not as a header" in capsys.readouterr().err


def test_an_old_code_page_stays():
    Path("list.txt").write_bytes(b"Gr\xf6\xdfe \x81\n" + lines("{k}", ALL).encode())
    assert take("--companion", "list.txt") == 0
    assert Path("x_list.txt").read_bytes() == b"Gr\xf6\xdfe \x81\n3\n0\n3\n4\n"


@pytest.mark.parametrize(
    "text",
    [
        "fd\tk\n" + lines("0.1\t{k}", range(4)),  # five lines, but one is the header
        lines("{k} 0", range(6)),
        "0 0 7 note\n" + lines("{k} 0 7", ALL),
        lines("label_{k}", range(6)),
        "name 1 2 3 4\n",
        "# nothing\n",
    ],
)
def test_a_list_that_does_not_fit_is_refused(text, capsys):
    Path("list.txt").write_text(text)
    assert take("--companion", "list.txt") == 2
    assert "each of 5 volumes" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (lines("{k} 0 0 0 0", ALL), "its rows"),
        ("/NumPoints 5\nMatrix\n" + lines("{k} 0 0", ALL), "count"),
    ],
)
def test_a_doubt_about_a_list_is_told(text, warning, capsys):
    Path("list.txt").write_text(text)
    assert take("--companion", "list.txt") == 0
    assert warning in capsys.readouterr().err


SIDECARS = {
    "spacing": lambda v: (
        '{\r\n\t"a" :1.50, "pe_scheme":[\r\n' + cells("[0,1,0,0.0{k}0]", v, " ,\r\n") + "]}"
    ),
    "rows as text": lambda v: '{"pe_scheme": [' + cells('"0,1,0,{k}"', v, ", ") + '], "é": "]"}',
    "one text": lambda v: '{"pe_scheme": "' + cells("0,1,0,{k}", v, "\\n") + '"}',
    "not per volume": lambda v: json.dumps({"SliceTiming": [*ALL], "EchoTime": [1]}),
    "dcmstack": lambda v: json.dumps(
        {
            "global": {
                "const": {"A": [*ALL]},
                "slices": {"B": [10 * k + s for k in v for s in ALL]},
            },
            "time": {"samples": {"C": [*v]}, "slices": {"D": [*ALL]}},
            "dcmmeta_shape": [3, 4, 5, len(v)],
        },
        indent=4,
    ),
}


@pytest.mark.parametrize("form", SIDECARS)
def test_a_sidecar_changes_in_nothing_but_its_volumes(form, capsys):
    Path("dwi.json").write_bytes(SIDECARS[form](ALL).encode("utf-8-sig"))
    assert take() == 0
    assert Path("x.json").read_bytes() == SIDECARS[form](KEPT).encode("utf-8-sig")
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ('{"Mine": [1, 2, 3, 4, 5]}', "Mine"),
        ('{"Lab": {"bvecs": [[1, 2, 3, 4, 5]]}}', "Lab.bvecs"),
        ('{"EchoTime": [1, 2]}', "2 entries for 5"),
        ('{"a": 1,}', "not a JSON"),
    ],
)
def test_what_we_cannot_cut_in_a_sidecar_is_kept_and_named(text, named, capsys):
    Path("dwi.json").write_text(text)
    assert take() == 0
    assert Path("x.json").read_text() == text
    assert named in capsys.readouterr().err


def with_extensions(extensions, kind=nib.Nifti1Image, byte_order="<"):
    header = kind.header_class(endianness=byte_order)
    header.extensions.extend(nib.nifti1.Nifti1Extension(*each) for each in extensions)
    nib.save(kind(np.ones((3, 4, 5, 1)) * np.arange(5), np.eye(4), header), "dwi.nii")


def extensions_of(path):
    """nibabel 5.3 gave the bytes another name."""
    return [
        (e.get_code(), (e.content if hasattr(e, "content") else e.get_content()).rstrip(b"\0"))
        for e in nib.load(path).header.extensions
    ]


EXTENSIONS = {
    "keys": lambda v: [(6, ("a: 1\n" + lines("pe_scheme: 0,1,0,{k}", v) + "z: 2\n").encode())],
    "dcmstack": lambda v: [(0, SIDECARS["dcmstack"](v).encode())],
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("indices", [[2], KEPT, [1, 4] * 9])
@pytest.mark.parametrize(("kind", "byte_order"), [(nib.Nifti1Image, ">"), (nib.Nifti2Image, "<")])
@pytest.mark.parametrize("form", EXTENSIONS)
def test_extensions_that_we_understand_are_cut(form, kind, byte_order, indices):
    with_extensions(EXTENSIONS[form](ALL), kind, byte_order)
    sc.take_volumes("dwi.nii", "x.nii.gz", indices)
    assert extensions_of("x.nii.gz") == EXTENSIONS[form](indices)
    assert truth.volumes_in("x.nii.gz") == indices


def test_another_extension_is_kept_and_named():
    with_extensions([(4, b"<AFNI_attributes/>"), *EXTENSIONS["keys"](ALL)])
    with pytest.warns(sc.SchemeWarning, match=r"extension 'afni' \(code 4\) of dwi.nii"):
        sc.take_volumes("dwi.nii", "x.nii", KEPT)
    assert extensions_of("x.nii") == [(4, b"<AFNI_attributes/>"), *EXTENSIONS["keys"](KEPT)]


@pytest.mark.parametrize("form", EXTENSIONS)
def test_an_extension_for_other_volumes_is_refused_with_a_remedy_that_works(form, mrtrix):
    with_extensions(EXTENSIONS[form](range(7)))
    with pytest.raises(sc.FormatError, match=r"has 7 .* 5 volumes; `mrconvert`"):
        sc.take_volumes("dwi.nii", "x.nii", KEPT)
    mrtrix("mrconvert", "dwi.nii", "bare.nii")
    assert truth.volumes_in(sc.take_volumes("bare.nii", "x.nii", KEPT)) == KEPT


@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from([*LISTS.values(), *SIDECARS.values()]),
    st.floats(0, 1),
    st.integers(0, 9),
    st.sampled_from(["", "\n", ",", '"', "[", "]", "{}", "#", "\\", "0", "null", " "]),
)
def test_a_mutated_companion_is_cut_or_gets_our_error(form, place, length, piece):
    text, name = form(ALL), "list.json" if form in SIDECARS.values() else "list.txt"
    at = int(place * len(text))
    Path(name).write_text(text[:at] + piece + text[at + length :])
    assert take("--companion", name) in (0, 2)
