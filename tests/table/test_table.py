"""The one table, and its passage through a GradientTable."""

import pickle

import numpy as np
import pytest
import truth

import dipy_sc as sc
from dipy_sc.table._dipy import from_dipy, to_dipy
from dipy_sc.table._table import COLUMNS, Table


def numbered_table(n=6):
    """Every column, whichever there are, differs from row to row."""
    columns = {name: np.arange(n) + 0.5 for name in COLUMNS}
    columns |= {"bvals": 1000.0 + np.arange(n), "bvecs": truth.random_directions(n)}
    columns |= {"b0s": np.arange(n) == 2, "trace_marks": np.arange(n) == 4}
    columns |= {"excluded": np.arange(n) == 5, "shells": np.arange(2 * n).reshape(n, 2)}
    return Table(**columns, frame="world")


@pytest.mark.parametrize("name", sorted(set(COLUMNS) - {"shells"}))
def test_every_column_is_cut_and_joined(name):
    table = numbered_table()
    joined = table.take(np.array([4, 2])).join(table.take(np.array([5, 0, 0])))
    assert np.array_equal(getattr(joined, name), getattr(table, name)[[4, 2, 5, 0, 0]])


@pytest.mark.parametrize("name", sorted(set(COLUMNS) - {"as_written"}))
def test_every_column_passes_through_dipy_and_a_pickle(name):
    table = numbered_table()
    back = from_dipy(pickle.loads(pickle.dumps(sc.take(to_dipy(table), [4, 2, 5]))))
    assert np.array_equal(getattr(back, name), getattr(table, name)[[4, 2, 5]])
    assert back.frame == "world"


def test_numbers_that_the_user_changed_count():
    gtab = to_dipy(numbered_table())
    gtab.bvals = 2 * gtab.bvals
    gtab.bvecs = gtab.bvecs * [-1, 1, 1]
    back = from_dipy(gtab)
    assert np.array_equal(back.bvals, gtab.bvals)
    assert np.array_equal(back.bvecs, gtab.bvecs)
    assert (back.strength, back.frame) == (None, "image")


def test_tables_with_other_columns_are_not_joined():
    table = numbered_table()
    with pytest.raises(sc.SchemeError, match="differ in"):
        table.join(Table.of(table.bvals, table.bvecs, 50))


def test_take_accepts_any_order_repeats_and_masks():
    gtab = truth.random_table([5])
    assert np.array_equal(sc.take(gtab, [4, 0, 4]).bvecs, gtab.bvecs[[4, 0, 4]])
    assert sc.take(gtab, gtab.b0s_mask).bvals.tolist() == [0]


@pytest.mark.parametrize("indices", [[], [6], [-1], [1.5], [True, False], "1", None, [[0, 1]]])
def test_take_refuses(indices):
    with pytest.raises(sc.SchemeError, match="indices"):
        sc.take(truth.random_table([5]), indices)
