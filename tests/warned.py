"""Helpers for the tests that expect a SchemeWarning, which is otherwise an error."""

import re
import warnings
from contextlib import contextmanager, nullcontext

import pytest

import dipy_sc as sc

# Patterns for the warnings that several test modules meet. A filter cannot contain a colon.
AXES_UNCONVERTED = "vectors were not converted between image and scanner coordinates"
B_MAX_UNUSED = "has b-values of its own, so b_max is not used"
FUTURE_SCAN = "the new vectors are for a future scan"
ILL_CONDITIONED = "is ill-conditioned at SH order 2"
UNCAPPED_FIT = "is ill-conditioned .* or use objective"  # only when no noise cap applies


def allow(*patterns):
    """Return a mark that allows the warnings that contain any of the patterns."""
    filters = (f"ignore:.*{pattern}:dipy_sc.SchemeWarning" for pattern in patterns)
    return pytest.mark.filterwarnings(*filters)


def expect(pattern, when=True):
    """Return a context that requires the warning if `when` is true, and else allows none."""
    return pytest.warns(sc.SchemeWarning, match=pattern) if when else nullcontext()


@contextmanager
def allow_naming(path):
    """Allow the warnings that name a file, for a test that damages the file at random."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f".*{re.escape(str(path))}", sc.SchemeWarning)
        yield
