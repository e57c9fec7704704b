"""A message names an option as the user in front of it would type it."""

import pickle

import pytest
import truth

import dipy_sc as sc
from dipy_sc.cli import main
from nipype_interfaces import SubsampleDWI


def test_each_front_end_spells_an_option_in_its_own_way(here, capsys):
    image = truth.write_scan(here / "dwi", truth.random_table([10]))
    with pytest.raises(sc.SchemeError, match=r'^max_noise has an effect only with objective="au'):
        sc.subsample(sc.read_gradients(image), 6, objective="fit", max_noise=2)
    assert (
        main(
            [
                "subsample",
                "dwi.bvec",
                "-n",
                "6",
                "--objective",
                "fit",
                "--max-noise",
                "2",
                "-o",
                "x",
            ]
        )
        == 2
    )
    assert "--max-noise has an effect only with --objective auto" in capsys.readouterr().err
    (here / "dwi.bvec").unlink()
    with pytest.raises(sc.SchemeError, match="name its gradients with in_bvec and in_bval"):
        SubsampleDWI(in_file=image, n_dirs=6).run()


@pytest.mark.parametrize("name", ["b_max", "overwrite=True", "give n_dirs"])
def test_a_user_s_words_are_never_taken_for_an_option(here, capsys, name):
    assert main(["assess", f"{name}.bvec"]) == 2
    assert f"cannot read {name}.bvec:" in capsys.readouterr().err


def test_an_error_from_another_process_keeps_its_text():
    with pytest.raises(sc.SchemeError) as caught:
        sc.generate(6, n_b0=-1)
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (str(copy), copy.template) == (str(caught.value), caught.value.template)
    assert str(copy).startswith("n_b0 must be")
