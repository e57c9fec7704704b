"""Every job on every kind of table, in Python, as a command and as a node."""

import json
import shlex
from dataclasses import dataclass, field
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import truth

import dipy_sc as sc
import nipype_interfaces as nodes
from dipy_sc.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::dipy_sc.SchemeWarning")

N, IMAGE = 16, {"in_file": "dwi.nii.gz"}
U, V = sc.generate(N, n_b0=0).bvecs, truth.random_directions(N, 1)
TWICE, TWO_SHELLS = truth.table_of(np.vstack([U, U]), n_b0=4), truth.table_of(U, V, n_b0=4)
SECOND = np.r_[0, 0, 1, 1, [0] * N, [1] * N].astype(bool)
HALVES = [range(4, 4 + N), range(4 + N, 4 + 2 * N)]


def grid():
    points = np.mgrid[-3:4, -3:4, -3:4].reshape(3, -1).T[172:]
    points = points[(points**2).sum(axis=1) <= 9]
    gtab = truth.table_of(truth.unit(points), n_b0=4)
    gtab.bvals[4:] = 400 * (points**2).sum(axis=1)
    return gtab


@dataclass
class Kind:
    """A scan, with the volumes of each shell from which a subset of 8 for each must come."""

    gtab: object
    shells: list
    files: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)
    count: object = int  # gives `n_dirs` for a number of directions
    refused: tuple = ()


def sidecar(**keys):
    return {"json": json.dumps(keys)}


KINDS = {
    "plain": Kind(truth.table_of(U, n_b0=4), HALVES[:1]),
    "several shells": Kind(TWO_SHELLS, HALVES),
    "spherical": Kind(TWICE, HALVES, {"bshape": " ".join(np.where(SECOND, "0", "1"))}),
    "echo times": Kind(TWICE, HALVES, sidecar(EchoTime=np.where(SECOND, 0.12, 0.08).tolist())),
    "diffusion times": Kind(
        TWICE, HALVES, sidecar(BigDelta=np.where(SECOND, 0.06, 0.02).tolist(), SmallDelta=0.008)
    ),
    "grid": Kind(grid(), [range(4, 65)], refused=("subsets", "draw", "nested")),
    "a dropped shell": Kind(TWO_SHELLS, HALVES[1:], count=lambda n: {2000: n}),
    "excluded volumes": Kind(
        truth.table_of(np.vstack([U, V[:4]]), n_b0=4),
        HALVES[:1],
        options={"exclude": [0, 20, 21, 22, 23]},
    ),
    "AP and PA": Kind(
        TWICE,
        HALVES,
        sidecar(pe_scheme=[[0, 1 - 2 * int(second), 0, 0.05] for second in SECOND]),
        {"paired": True},
        lambda n: 2 * n,
    ),
}


@pytest.fixture(params=KINDS)
def kind(request, here):
    kind = KINDS[request.param]
    truth.write_scan(here / "dwi", kind.gtab)
    Path("node").mkdir()
    for suffix, text in kind.files.items():
        Path(f"dwi.{suffix}").write_text(text)
    return kind


def typed(value):
    """Return a value as it is typed on the command line."""
    if isinstance(value, dict):
        return ",".join(f"{bval}:{count}" for bval, count in value.items())
    if isinstance(value, list):
        return " ".join(map(typed, value))
    return "" if value is True else str(value)


def by_command(job, options, capsys, output="-o out"):
    flags = " ".join(f"--{name.replace('_', '-')} {typed(v)}" for name, v in options.items())
    status = main(shlex.split(f"{job} dwi.nii.gz {flags} {output} --json"))
    printed = capsys.readouterr()
    if status == 2:
        raise sc.SchemeError(printed.err)
    return json.loads(printed.out)


def by_node(node, options, **files):
    files = {name: str(Path(file).absolute()) for name, file in (files or IMAGE).items()}
    return node(**files, **options).run(cwd=str(Path("node").absolute())).outputs


def assert_same_outcome(*ways):
    """Return what each way returns, or None if each raises a SchemeError."""
    outcomes = []
    for way in ways:
        try:
            outcomes.append(way())
        except sc.SchemeError:
            outcomes.append(None)
    assert outcomes == [outcomes[0]] * len(ways)
    return outcomes[0]


def assert_files_hold(stem, indices, kind):
    """The image has those volumes, and is read back with their shells and encodings."""
    assert truth.volumes_in(f"{stem}.nii.gz") == indices
    read, whole = sc.read_gradients(f"{stem}.nii.gz"), sc.read_gradients("dwi.nii.gz")
    assert np.allclose(read.bvecs, kind.gtab.bvecs[indices])
    assert np.array_equal(read.bvals, kind.gtab.bvals[indices])
    assert sc.compare(sc.take(whole, indices), read).matches
    if whole.big_delta is not None:
        assert np.array_equal(read.big_delta, whole.big_delta[indices])


def assert_counts(indices, kind, n):
    assert [np.isin(indices, shell).sum() for shell in kind.shells] == [n] * len(kind.shells)
    assert (np.array(indices) >= 4).sum() == n * len(kind.shells)
    assert not set(indices) & set(kind.options.get("exclude", ()))
    if kind.options.get("paired"):
        assert [k + N for k in indices if k in HALVES[0]] == [k for k in indices if k in HALVES[1]]


def lists(selections):
    return [each.indices.tolist() for each in selections]


def test_subsample(kind, capsys):
    options = {"n_dirs": kind.count(8), "effort": 0.02, **kind.options}
    indices = assert_same_outcome(
        lambda: sc.subsample(sc.read_gradients("dwi.nii.gz"), **options).indices.tolist(),
        lambda: by_command("subsample", options, capsys)["indices"],
        lambda: by_node(nodes.SubsampleDWI, options).indices,
    )
    assert_counts(indices, kind, 8)
    assert_files_hold("out", indices, kind)


@pytest.mark.parametrize(
    ("job", "node", "name", "sizes"),
    [("split", nodes.SplitDWI, "parts", (8, 7)), ("nested", nodes.NestedDWI, "sizes", (7, 10))],
)
def test_split_and_nested(kind, capsys, job, node, name, sizes):
    options = {name: list(map(kind.count, sizes)), "effort": 0.02, **kind.options}
    parts = assert_same_outcome(
        lambda: lists(getattr(sc, job)(sc.read_gradients("dwi.nii.gz"), **options)),
        lambda: [part["indices"] for part in by_command(job, options, capsys)["parts"]],
        lambda: by_node(node, options).indices,
    )
    assert (parts is None) == (job in kind.refused)
    images = sorted(Path().glob("out*.nii.gz"), key=lambda path: (len(path.name), path))
    for part, size, image in zip(parts or (), sizes, images, strict=parts is not None):
        assert_counts(part, kind, size)
        assert_files_hold(image.name.removesuffix(".nii.gz"), part, kind)
    if parts:
        assert set(parts[0]) & set(parts[1]) == (set(parts[0]) if job == "nested" else set())


def test_subsets_and_draw(kind, capsys):
    gtab = sc.read_gradients("dwi.nii.gz")
    options = {"n_dirs": kind.count(8), "effort": 0.1, **kind.options}
    bank = assert_same_outcome(
        lambda: lists(sc.subsets(gtab, count=3, **options)),
        lambda: by_command("subsets", options | {"count": 3}, capsys)["subsets"],
        lambda: by_node(nodes.SubsetsDWI, options | {"count": 3}).subsets,
    )
    drawn = assert_same_outcome(lambda: sc.draw(gtab, rng=0, **options).tolist())
    assert (bank is None, drawn is None) == ("subsets" in kind.refused, "draw" in kind.refused)
    for indices in [*bank, drawn] if bank else ():
        assert_counts(indices, kind, 8)


def test_reorder_and_take(kind, capsys):
    gtab, excluded = sc.read_gradients("dwi.nii.gz"), kind.options.get("exclude", [])
    options = {"effort": 0.02} | ({"exclude": excluded} if excluded else {})
    order = assert_same_outcome(
        lambda: sc.reorder(gtab, **options).indices.tolist(),
        lambda: by_command("reorder", options, capsys)["indices"],
        lambda: by_node(nodes.ReorderDWI, options).indices,
    )
    assert (order is None) == bool(kind.refused)
    if order:
        assert sorted(order + excluded) == list(range(len(gtab.bvals)))
        assert_files_hold("out", order, kind)
    taken = {"indices": [19, 3, 0, len(gtab.bvals) - 2]}
    assert by_command("take", taken, capsys, "-o taken")["indices"] == taken["indices"]
    assert truth.volumes_in(by_node(nodes.TakeVolumes, taken).out_file) == taken["indices"]
    assert_files_hold("taken", taken["indices"], kind)


def test_assess_and_compare(kind, capsys):
    gtab = sc.read_gradients("dwi.nii.gz")
    shells = assert_same_outcome(
        lambda: sc.assess(gtab).to_dict()["shells"],
        lambda: by_command("assess", {}, capsys, "")["shells"],
        lambda: json.loads(Path(by_node(nodes.AssessScheme, {}).out_report).read_text())["shells"],
    )
    if kind.files and not kind.options:  # the same directions in two encodings
        assert shells[0]["separation"] == pytest.approx(truth.separation(U))
        assert len(shells) == 2
    assert by_command("compare dwi.nii.gz", {}, capsys, "")["matches"]


@pytest.mark.parametrize(
    ("job", "function", "node"),
    [
        ("balance", sc.balance_signs, nodes.BalanceSigns),
        ("rotate", sc.rotate, nodes.RotateScheme),
    ],
)
def test_changes_of_a_design_keep_its_angles_and_encodings(kind, capsys, job, function, node):
    Path("dwi.nii.gz").unlink()
    gtab = sc.read_gradients("dwi.bvec")

    def vectors(table):
        return np.round(table.bvecs, 5).tolist()

    def command():
        if main(f"{job} dwi.bvec --effort 0.05 -o out".split()):
            raise sc.SchemeError(capsys.readouterr().err)
        return vectors(sc.read_gradients("out.bvec"))

    def as_node():
        outputs = by_node(node, {"effort": 0.05}, in_bvec="dwi.bvec")
        return vectors(sc.read_gradients(outputs.out_bvec))

    u = assert_same_outcome(lambda: vectors(function(gtab, effort=0.05)), command, as_node)
    assert u is not None or kind.refused
    if u is not None:
        u, before = np.array(u), gtab.bvecs
        assert np.allclose(np.abs(u @ u.T), np.abs(before @ before.T), atol=1e-4)
    if u is not None and not kind.refused:
        kinds = [[s.kind for s in sc.find_shells(t)] for t in (gtab, sc.read_gradients("out.bvec"))]
        assert kinds[0] == kinds[1]


def test_join_and_convert(kind, capsys):
    gtab, everything = sc.read_gradients("dwi.nii.gz"), list(range(len(kind.gtab.bvals)))
    by_command("join dwi.nii.gz", {}, capsys)
    assert_files_hold("out", everything * 2, kind)
    assert sc.compare(sc.join([gtab, gtab]), sc.read_gradients("out.nii.gz")).matches
    by_command("convert", {}, capsys, "-o table")
    assert sc.compare(gtab, sc.read_gradients("table.bvec")).matches
    if not kind.refused:
        shells = [sc.find_shells(each) for each in (gtab, sc.read_gradients("table.bvec"))]
        assert [s.kind for s in shells[0]] == [s.kind for s in shells[1]]


def test_plan_within_and_evaluate(kind, capsys):
    gtab, excluded = sc.read_gradients("dwi.nii.gz"), kind.options.get("exclude", [])
    options = {"model": "dti", "effort": 0.02} | ({"exclude": excluded} if excluded else {})
    planned = assert_same_outcome(
        lambda: sc.plan(12, within=gtab, **options).indices.tolist(),
        lambda: by_command("plan 12 --within", options, capsys)["indices"],
        lambda: by_node(nodes.PlanScheme, options | {"n_volumes": 12}, within="dwi.nii.gz").indices,
    )
    has_two_encodings = kind.files and not kind.options
    assert (planned is None) == bool(kind.refused or has_two_encodings)
    if planned:
        assert len(planned) == 12
        assert not set(planned) & set(excluded)
        assert_files_hold("out", planned, kind)

    decay = np.exp(-gtab.bvals * 1e-3 * (0.4 + gtab.bvecs[:, 0] ** 2))
    data = 1000 * decay + np.random.default_rng(0).uniform(0, 5, (3, 4, 5, len(decay)))
    nib.save(nib.Nifti1Image(data, np.eye(4)), "dwi.nii.gz")
    nib.save(nib.Nifti1Image(np.ones((3, 4, 5)), np.eye(4)), "mask.nii")
    options |= {"n_volumes": [14], "mask": str(Path("mask.nii").absolute())}
    rows = assert_same_outcome(
        lambda: lists(sc.evaluate(gtab, data, **options | {"mask": np.ones((3, 4, 5), bool)}).rows),
        lambda: [row["indices"] for row in by_command("evaluate", options, capsys, "")["rows"]],
        lambda: [row["indices"] for row in by_node(nodes.EvaluateSubsets, options).rows],
    )
    for indices in rows or ():
        assert len(indices) == 14
        assert not set(indices) & set(excluded)
    assert rows is not None or "bshape" in kind.files
