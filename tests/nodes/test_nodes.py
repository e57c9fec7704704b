import inspect
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import truth
import warned
from dipy.reconst.dki import DiffusionKurtosisModel
from dipy.reconst.dti import TensorModel
from nipype import MapNode, Node, Workflow
from nipype.interfaces.base import isdefined, traits

import dipy_sc as sc
import dipy_sc.interfaces as ni
import nipype_interfaces
from dipy_sc import algorithms as alg

TABLE = truth.random_table([10, 12], n_b0=4)
FUNCTIONS = {
    ni.GenerateScheme: sc.generate,
    ni.SubsampleDWI: sc.subsample,
    ni.SplitDWI: sc.split,
    ni.ReorderDWI: sc.reorder,
    ni.BalanceSigns: sc.balance_signs,
    ni.RotateScheme: sc.rotate,
    ni.AssessScheme: sc.assess,
    ni.ISC: alg.isc,
    ni.IMOC: alg.imoc,
    ni.OneOpt: alg.one_opt,
    ni.CNLO: alg.cnlo,
    ni.MILP: alg.milp,
}


@pytest.fixture
def scan(here):
    return str(truth.write_scan(here / "data/dwi", TABLE))


def results(workflow, folder):
    workflow.base_dir = str(folder)
    return {node.name: node.result.outputs for node in workflow.run().nodes}


def run(interface, name="node"):
    return Node(interface, name, base_dir="work").run().outputs


@pytest.mark.parametrize("node", FUNCTIONS)
def test_every_option_is_there_described_and_with_its_default(node):
    inputs = node().inputs
    for name, parameter in inspect.signature(FUNCTIONS[node]).parameters.items():
        if name in ("gtab", "start", "candidates"):
            continue
        value = getattr(inputs, name)
        assert inputs.trait(name).desc
        if name == "num_threads":
            assert value == 1
        elif parameter.default in (None, parameter.empty):
            assert not isdefined(value)
        else:
            assert value in (parameter.default, [parameter.default])


@warned.allow(warned.AXES_UNCONVERTED, warned.FUTURE_SCAN, warned.ILL_CONDITIONED)
def test_the_job_nodes_equal_python_and_write_only_in_their_folders(scan, here):
    bvec, before = scan.replace(".nii.gz", ".bvec"), truth.contents(here)
    made = run(ni.GenerateScheme(n_dirs=[5, 7], bvals=[1000, 2000], formats=["ge"]), "generate")
    assert np.array_equal(np.loadtxt(made.out_bvec).T, sc.generate([5, 7], [1000, 2000]).bvecs)
    assert (made.source, Path(made.out_tables[0]).name) == ("search", "scheme.dat")
    kept = run(ni.SubsampleDWI(in_file=scan, n_dirs=[6], b0s=1, shell_weights=[1, 2]), "subsample")
    expected = sc.subsample(TABLE, 6, b0s=1, shell_weights=[1, 2])
    assert truth.volumes_in(kept.out_file) == kept.indices == expected.indices.tolist()
    assert kept.objective == pytest.approx(expected.quality.objective)
    assert np.allclose(np.loadtxt(kept.out_mrtrix)[:, :3], expected.gtab.bvecs * [-1, 1, 1])
    assert len(run(ni.SubsampleDWI(in_bvec=bvec, n_dirs=[6], shells=[2000]), "table").indices) == 10
    parts = run(ni.SplitDWI(in_file=scan, parts=2), "split")
    assert list(map(truth.volumes_in, parts.out_file)) == [
        p.indices.tolist() for p in sc.split(TABLE, 2)
    ]
    assert len(run(ni.SplitDWI(in_bvec=bvec, parts=[[3, 4]]), "one_part").out_bvec) == 1
    ordered = run(ni.ReorderDWI(in_file=scan), "reorder")
    assert truth.volumes_in(ordered.out_file) == sc.reorder(TABLE).indices.tolist()
    for node in (ni.BalanceSigns, ni.RotateScheme):
        changed = run(node(in_bvec=bvec), node.__name__)
        assert np.allclose(np.loadtxt(changed.out_bvec).T, FUNCTIONS[node](TABLE).bvecs)
    assessed = run(ni.AssessScheme(in_bvec=bvec, html=True, plot=True), "assess")
    assert assessed.quality["n_b0"] == 4
    assert Path(assessed.out_html).stat().st_size > Path(assessed.out_plot).stat().st_size
    taken = run(ni.TakeVolumes(in_file=scan, in_indices=kept.out_indices), "take")
    assert truth.volumes_in(taken.out_file) == kept.indices
    back = run(ni.ConvertGradients(in_bvec=kept.out_mrtrix, reference=scan), "convert")
    assert np.allclose(np.loadtxt(back.out_bvec), np.loadtxt(kept.out_bvec))
    assert {p: data for p, data in truth.contents(here).items() if p.parts[0] != "work"} == before


def chain(*nodes):
    workflow = Workflow("chain")
    for first, second in pairwise(nodes):
        workflow.connect([(first, second, [("out_bvec", "in_bvec"), ("out_bval", "in_bval")])])
    return workflow


@warned.allow(warned.AXES_UNCONVERTED)  # a node also writes MRtrix format
def test_the_algorithms_chain_as_in_python(here):
    workflow = chain(
        Node(ni.IMOC(n_dirs=[7, 9]), "imoc"), Node(ni.OneOpt(), "one_opt"), Node(ni.CNLO(), "cnlo")
    )
    found, expected = results(workflow, here)["cnlo"], alg.cnlo(alg.one_opt(alg.imoc([7, 9])))
    assert np.allclose(np.loadtxt(found.out_bvec).T, expected.directions, atol=1e-6)


@warned.allow(warned.AXES_UNCONVERTED)  # a node also writes MRtrix format
def test_algorithms_choose_volumes_of_a_table(scan):
    bvec = scan.replace(".nii.gz", ".bvec")
    first = run(ni.ISC(in_bvec=bvec, n_dirs=[4]), "isc")
    moved = run(ni.OneOpt(in_bvec=first.out_bvec, candidates_bvec=bvec), "one_opt")
    best = run(ni.MILP(in_bvec=bvec, n_dirs=[4, 4], start_bvec=moved.out_bvec), "milp")
    for result in (first, moved, best):
        assert np.allclose(np.loadtxt(result.out_bvec).T, TABLE.bvecs[result.indices])
        assert np.array_equal(np.loadtxt(result.out_bval), TABLE.bvals[result.indices])
    assert best.proven
    assert best.objective == pytest.approx(sc.subsample(TABLE, 4).quality.objective)


def test_the_fit_workflow_equals_a_direct_fit(small_64d, here):
    workflow = ni.init_subsample_wf(30)
    workflow.inputs.inputnode.trait_set(
        **dict(zip(("in_file", "in_bval", "in_bvec"), map(str, small_64d), strict=True))
    )
    found, kept = results(workflow, here), sc.subsample(sc.read_gradients(small_64d[0]), 30)
    direct = TensorModel(kept.gtab).fit(nib.load(small_64d[0]).get_fdata()[..., kept.indices])
    assert np.allclose(nib.load(found["fit"].fa_file).get_fdata(), direct.fa, atol=1e-5)


def test_the_workflow_s_dki_fit_equals_a_direct_one(here):
    gtab = truth.random_table([30, 30], n_b0=2)
    image = truth.write_scan(here / "dwi", gtab)
    noise = np.random.default_rng(0).normal(0, 5, (2, 2, 2, len(gtab.bvals)))
    data = 1000 * np.exp(-gtab.bvals * 1e-3 + (gtab.bvals * 1e-3) ** 2 / 6) + noise
    nib.save(nib.Nifti1Image(data, np.eye(4)), image)
    workflow = ni.init_subsample_wf({1000: 20, 2000: 24}, fit="dki")
    workflow.inputs.inputnode.in_file = str(image)
    kept = sc.subsample(gtab, [20, 24])
    direct = DiffusionKurtosisModel(kept.gtab).fit(data[..., kept.indices])
    found = nib.load(results(workflow, here)["fit"].mk_file).get_fdata()
    assert np.allclose(found, direct.mk(), atol=1e-4)
    assert np.allclose(found, 1, atol=0.1)


def test_the_workflow_s_csd_equals_mrtrix_s_own_subset_and_fit(mrtrix, small_64d, here):
    image, bval, bvec = small_64d
    np.savetxt("clean.bvec", np.nan_to_num(np.loadtxt(bvec)).T)
    mrtrix("mrconvert", image, "-fslgrad", "clean.bvec", bval, "dwi.mif")
    mrtrix("mrcalc", image, "-finite", "finite.mif")
    mrtrix("mrmath", "finite.mif", "min", "mask.mif", "-axis", 3)
    workflow = ni.init_subsample_wf(45, fit="csd")
    workflow.inputs.inputnode.trait_set(in_file=here / "dwi.mif", mask_file=here / "mask.mif")
    found = results(workflow, here)
    volumes = ",".join(map(str, sc.subsample(sc.read_gradients("dwi.mif"), 45).indices))
    mrtrix("mrconvert", "dwi.mif", "-coord", 3, volumes, "subset.mif")
    mrtrix("dwi2fod", "csd", "subset.mif", found["response"].wm_file, "theirs.nii")
    mrtrix("mrconvert", found["fit"].wm_odf, "ours.nii")
    ours, theirs = (nib.load(name).get_fdata() for name in ("ours.nii", "theirs.nii"))
    assert ours.shape[3] == 45
    assert np.allclose(ours, theirs, atol=1e-3)


def test_both_packages_have_the_same_nodes():
    assert all(getattr(ni, name) is getattr(nipype_interfaces, name) for name in ni.__all__)


def test_counts_by_b_value_and_outputs_named_after_the_input(scan):
    kept = run(ni.SubsampleDWI(in_file=scan, n_dirs={2000: 7}, name_after_input=True))
    assert kept.indices == sc.subsample(TABLE, {2000: 7}).indices.tolist()
    assert Path(kept.out_file).name == "dwi_subsampled.nii.gz"
    joined = run(ni.JoinDWI(in_files=[scan, scan], name_after_input=True, out_prefix="x"), "join")
    assert Path(joined.out_bvec).name == "dwi_x.bvec"
    made = run(ni.GenerateScheme(n_dirs={700: 6}, name_after_input=True), "generate")
    assert (Path(made.out_bval).name, np.loadtxt(made.out_bval).max()) == ("scheme.bval", 700)


@pytest.mark.parametrize("field", ["objective", "method", "model", "in_format", "lengths"])
def test_a_wrong_choice_is_refused_when_it_is_set(field):
    with pytest.raises(traits.TraitError, match=f"{field} must be one of '"):
        ni.SubsampleDWI(**{field: "best"})


def test_mrtrix_s_fit_equals_a_direct_one(mrtrix, small_64d, here):
    from nipype.interfaces.mrtrix3 import FitTensor, TensorMetrics

    image, bval, bvec = small_64d
    subsample = Node(ni.SubsampleDWI(in_file=image, n_dirs=[30]), "subsample")
    fit, metrics, workflow = (
        Node(FitTensor(), "fit"),
        Node(TensorMetrics(out_fa="fa.nii"), "metrics"),
        Workflow("w"),
    )
    workflow.connect([(subsample, fit, [("out_file", "in_file"), ("out_mrtrix", "grad_file")])])
    workflow.connect(fit, "out_file", metrics, "in_file")
    found = results(workflow, here)
    np.savetxt("clean.bvec", np.nan_to_num(np.loadtxt(bvec)).T)
    volumes = ",".join(map(str, sc.subsample(sc.read_gradients(image), 30).indices))
    mrtrix("mrconvert", image, "-fslgrad", "clean.bvec", bval, "-coord", 3, volumes, "cut.mif")
    mrtrix("dwi2tensor", "cut.mif", "tensor.mif")
    mrtrix("tensor2metric", "tensor.mif", "-fa", "fa.nii")
    assert np.allclose(
        nib.load(found["metrics"].out_fa).get_fdata(),
        nib.load("fa.nii").get_fdata(),
        atol=1e-4,
        equal_nan=True,
    )


def test_the_cache_holds_until_an_input_or_option_changes(scan):
    def stamp(**options):
        return (
            Path(run(ni.SubsampleDWI(in_file=scan, n_dirs=[5], **options)).out_file)
            .stat()
            .st_mtime_ns
        )

    first = stamp()
    assert stamp() == stamp(num_threads=2) == first
    np.savetxt(
        scan.replace(".nii.gz", ".bvec"), -TABLE.bvecs.T
    )  # found beside the image, not named
    second = stamp()
    assert first != second != stamp(rng=1)


def test_map_node_and_iterables(scan, here):
    node = MapNode(ni.SubsampleDWI(), ["in_file"], "each")
    node.inputs.in_file, node.iterables = [scan, scan], ("n_dirs", [[3], [4]])
    workflow = Workflow("w", str(here))
    workflow.add_nodes([node])
    found = [list(map(len, done.result.outputs.indices)) for done in workflow.run().nodes]
    assert sorted(found) == [[10, 10], [12, 12]]


@pytest.mark.parametrize(
    ("words", "made"),
    [
        ("GenerateScheme 6 7 --bvals 1000 2000", "scheme"),
        (
            "SubsampleDWI --in_file data/dwi.nii.gz --n_dirs 5 6 --b0s 3 --shell_weights equal",
            "subsampled",
        ),
        ("SplitDWI 2 --in_file data/dwi.nii.gz", "split_part1"),
    ],
)
def test_nipypecli(scan, words, made):
    command = [
        Path(sys.executable).with_name("nipypecli"),
        "run",
        "dipy_sc.interfaces",
        *words.split(),
    ]
    subprocess.run(command, check=True)
    assert len(np.loadtxt(f"{made}.bval")) == (13 if "split" in made else 14)
