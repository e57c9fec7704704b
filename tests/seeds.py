"""The seeds over which the tests of search quality run, so that none passes by luck."""

import pytest

over_seeds = pytest.mark.parametrize("rng", range(3), ids="rng{}".format)
