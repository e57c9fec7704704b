"""What holds for every format."""

import contextlib
import re

import numpy as np
import pytest
import truth
import warned
from hypothesis import given, settings
from hypothesis import strategies as st

import dipy_sc as sc
from dipy_sc.io._gradients.read_options import WRITABLE_FORMATS

# A plain list of directions holds neither b-values nor b0s, and has tests of its own.
every_format = pytest.mark.parametrize("name", sorted({*WRITABLE_FORMATS} - {"directions"}))
TABLE = truth.table_of(truth.random_directions(6), truth.random_directions(7, 1), n_b0=2)


def assert_same(found, gtab):
    assert np.allclose(found.bvals, gtab.bvals, atol=0.11)
    assert np.allclose(found.bvecs[~gtab.b0s_mask], gtab.bvecs[~gtab.b0s_mask], atol=1e-5)
    assert np.isfinite(found.bvecs).all()


@every_format
@given(st.lists(st.integers(1, 9), min_size=1, max_size=3), st.integers(0, 3), st.integers(0, 99))
@warned.allow(
    warned.AXES_UNCONVERTED,
    warned.B_MAX_UNUSED,
    "sets of fewer than 6 vectors",
    "the scanner may refuse",
)
def test_round_trip(tmp_path_factory, name, counts, n_b0, seed):
    gtab = truth.table_of(
        *(truth.random_directions(n, seed + k) for k, n in enumerate(counts)), n_b0=n_b0
    )
    path = sc.write_gradients(gtab, tmp_path_factory.mktemp("a b") / "é.1", format=name)[-1]
    assert_same(sc.read_gradients(path, b_max=gtab.bvals.max()), gtab)
    assert_same(sc.read_gradients(path, b_max=gtab.bvals.max(), format=name), gtab)


def separated_by(mark, decimal="."):
    def change(text):
        lines = [re.sub(r"(?<=\d)(, |[ \t])(?=[-\d])", mark, line) for line in text.splitlines()]
        return "\n".join(lines).replace(".", decimal).encode()

    return change


SAVED_AS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: ("# Müller, 20 °C\n" + text).encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "blank lines and comments": lambda text: text.replace("\n", "  # note\n\n").encode(),
    "title": lambda text: ("Scheme 2 for the study\n" + text).encode(),
    "upper case": lambda text: text.upper().encode(),
    "lower case": lambda text: text.lower().encode(),
    "minus sign": lambda text: text.replace("-", "\N{MINUS SIGN}").encode(),
    "tabs": separated_by("\t"),
    "commas": separated_by(","),
    "semicolons and decimal commas": separated_by(";", ","),
    "tabs and decimal commas": separated_by("\t", ","),
}


@every_format
@pytest.mark.parametrize("way", SAVED_AS)
@warned.allow(warned.AXES_UNCONVERTED, warned.B_MAX_UNUSED)
def test_a_file_as_people_save_it_reads_like_a_clean_one(tmp_path, name, way):
    paths = sc.write_gradients(TABLE, tmp_path / "a", format=name)
    for path in paths:
        path.write_bytes(SAVED_AS[way](path.read_text()))
    assert_same(sc.read_gradients(paths[-1], b_max=2000), TABLE)


PIECES = [
    b"",
    b"\n",
    b" ",
    b",",
    b";",
    b"-",
    b"nan",
    b"inf",
    b"1e999",
    b"\0",
    b"\xff",
    b"#",
    b"0",
    b"x",
    b'"',
    b"[",
    b"9" * 400,
]


@every_format
@settings(max_examples=150)
@given(
    st.lists(
        st.tuples(st.floats(0, 1), st.sampled_from([0, 1, 3, 30, 300]), st.sampled_from(PIECES)),
        min_size=1,
        max_size=3,
    ),
    st.booleans(),
)
@warned.allow(warned.AXES_UNCONVERTED)
def test_a_mutated_file_gives_a_table_or_our_error(tmp_path_factory, name, edits, named):
    paths = sc.write_gradients(TABLE, tmp_path_factory.mktemp("m") / "a", format=name)
    for k, (place, length, piece) in enumerate(edits):
        data = paths[-1 - k % len(paths)].read_bytes()
        at = int(place * len(data))
        paths[-1 - k % len(paths)].write_bytes(data[:at] + piece + data[at + length :])
    with contextlib.suppress(sc.SchemeError), warned.allow_naming(paths[-1].with_name("a")):
        gtab = sc.read_gradients(paths[-1], b_max=2000, format=name if named else None)
        assert np.isfinite(gtab.gradients).all()
        assert np.allclose(np.linalg.norm(gtab.bvecs[~gtab.b0s_mask], axis=1), 1)


@every_format
@warned.allow(warned.AXES_UNCONVERTED)
def test_nothing_is_overwritten_unless_asked(tmp_path, name):
    paths = sc.write_gradients(TABLE, tmp_path / "a", format=name)
    paths[0].unlink()
    paths[-1].write_text("mine")
    with pytest.raises(sc.FormatError, match="exists"):
        sc.write_gradients(TABLE, tmp_path / "a", format=name)
    assert list(truth.contents(tmp_path).values()) == [b"mine"]
    assert sc.write_gradients(TABLE, tmp_path / "a", format=name, overwrite=True) == paths
    assert set(tmp_path.iterdir()) == set(paths)


def test_a_failed_write_leaves_nothing_behind(tmp_path):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (200, limits[1]))  # room for the bval, not the bvec
    try:
        with pytest.raises(sc.FormatError, match="cannot write"):
            sc.write_gradients(TABLE, tmp_path / "a")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(tmp_path.iterdir())


def test_limits(tmp_path):
    with (tmp_path / "big").open("wb") as file:
        file.truncate(50_000_001)
    with pytest.raises(sc.FormatError, match="50 MB"):
        sc.read_gradients(tmp_path / "big")
    (tmp_path / "long").write_text("1 0 0 1000\n" * 20_001)
    with pytest.raises(sc.FormatError, match="20,000"):
        sc.read_gradients(tmp_path / "long")
