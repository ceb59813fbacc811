"""The combiner against closed forms, and against CVXPY's semidefinite relaxation."""

import cvxpy as cp
import numpy as np
import pytest

from airfl_core.seeds import complex_normal, generator
from airfl_core.units import to_db
from fl.combining import choose_combiners, combined_gains, rayleigh_gains


def rayleigh(*shape):
    return complex_normal(generator(1, "test"), int(np.prod(shape))).reshape(shape)


def relaxed_cost(channels):
    """With W in place of w w^H the problem is convex, so no unit vector can do better."""
    outer = cp.Variable((channels.shape[1],) * 2, hermitian=True)
    gains = cp.hstack([cp.real(h.conj() @ outer @ h) for h in channels.astype(complex)])
    constraints = [outer >> 0, cp.real(cp.trace(outer)) == 1]
    return cp.Problem(cp.Minimize(cp.sum(cp.inv_pos(gains))), constraints).solve(cp.CLARABEL)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("devices", "antennas", "gap_db"), [(2, 4, 0.001), (3, 2, 0.001), (3, 3, 0.002), (4, 4, 0.05)]
)
def test_the_solver_meets_the_relaxation(devices, antennas, gap_db):
    """Up to three devices the relaxation has a solution of rank one, so it is the optimum."""
    channels = rayleigh(devices, antennas, 10)
    ours = np.sum(1 / combined_gains(channels, np.ones(devices)), axis=0)
    gaps_db = to_db(ours / [relaxed_cost(h) for h in channels.transpose(2, 0, 1)])
    assert gaps_db.min() > -0.001 and gaps_db.mean() < gap_db


def test_one_device_gets_maximal_ratio_combining():
    channels = 1e-7 * rayleigh(1, 4, 48)
    np.testing.assert_allclose(np.linalg.norm(choose_combiners(channels), axis=0), 1, rtol=1e-6)
    expected = np.sum(np.abs(channels) ** 2, axis=1)
    np.testing.assert_allclose(combined_gains(channels, np.ones(1)), expected, rtol=1e-5)


def test_orthogonal_devices_share_the_beam_by_the_root_of_their_weakness():
    gains = combined_gains(np.eye(2, dtype=complex)[..., None], np.array([1, 16]))
    np.testing.assert_allclose(gains.ravel(), [0.8, 0.2], rtol=1e-3)


def test_a_silent_device_or_antenna_changes_nothing():
    channels = rayleigh(3, 2, 48)
    with_silence = combined_gains(np.pad(channels, ((0, 1), (0, 1), (0, 0))), np.ones(4))[:3]
    costs = [np.mean(1 / gains) for gains in (with_silence, combined_gains(channels, np.ones(3)))]
    assert costs[0] == pytest.approx(costs[1], rel=0.01)
    assert np.isfinite(choose_combiners(np.zeros((2, 2, 4)))).all()


@pytest.mark.parametrize(
    ("devices", "antennas", "share", "nmse_db"), [(4, 2, 0.98, 0.5), (4, 4, 1, -2), (20, 4, 1, 0.5)]
)
def test_the_gain_is_that_of_an_independent_implementation(devices, antennas, share, nmse_db):
    """The NMSE over 1 / (K SNR), at threshold 0.2."""
    gains = rayleigh_gains(np.ones(devices), antennas)
    kept = gains >= 0.2
    assert kept.mean() == pytest.approx(share, abs=0.005)
    assert to_db(np.mean(kept / gains) / kept.mean()) == pytest.approx(nmse_db, abs=0.3)
