import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gbfilter as gb


def test_known_values():
    distances = np.array([0, 0.5, 1, 1.5, 2, 3])[:, None]
    assert_allclose(
        gb.GaspariCohn(2).between(2 * distances, np.zeros(1)),
        [1, 263 / 384, 5 / 24, 19 / 1152, 0, 0],
    )


@given(st.integers(0, 2**31), st.sampled_from([None, 7.0, (7.0, None)]))
def test_neighbours_are_all_that_is_in_reach(seed, period):
    rng, taper = np.random.default_rng(seed), gb.GaspariCohn(1.5, period=period)
    centres, others = rng.uniform(-8, 8, (9, 2)), rng.uniform(-8, 8, (30, 2))
    found = np.zeros((9, 30))
    np.put_along_axis(found, *taper.neighbours(centres, others), axis=1)
    assert_allclose(found, taper.between(centres[:, None], others))


def test_a_ring_wraps_and_its_correlation_is_valid():
    taper, ring = gb.GaspariCohn(4, period=10), np.arange(10.0)[:, None]
    assert taper.between(ring[0], ring[9]) == taper.between(ring[0], ring[1])
    assert np.linalg.eigvalsh(taper.correlation(ring)).min() > -1e-12


def test_equal_tapers_share_compiled_code_and_bad_ones_are_refused():
    assert (
        len(
            {
                gb.GaspariCohn(2, [0, 1]),
                gb.GaspariCohn(2.0, np.arange(2)),
                gb.GaspariCohn(2, [0, 2]),
            }
        )
        == 2
    )
    with pytest.raises(ValueError, match="period"):
        gb.GaspariCohn(2, period=0)
