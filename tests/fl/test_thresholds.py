import numpy as np
import pytest
from scipy.optimize import minimize, minimize_scalar

from airfl_core.errors import InputError
from fl.settings import LearningSettings, PowerSettings
from fl.thresholds import choose_thresholds, objective

FOUR, POWER = LearningSettings(), PowerSettings()
KAPPA_OVER_NOISE = (299_792_458 / (4 * np.pi * 2.4e9 * np.array([10, 40, 70, 100]))) ** 2 * 10**11.3


@pytest.mark.parametrize(
    ("limit_w", "expected", "value"),
    [
        (2e-6, [0.001075, 0.019384, 0.082748, 0.672990], 0.1189277),
        (2e-3, [0.001023, 0.018347, 0.076679, 0.410506], 1.425438e-4),
    ],
)
def test_matches_an_independent_solution(limit_w, expected, value):
    snr = limit_w * KAPPA_OVER_NOISE
    thresholds = choose_thresholds(FOUR, POWER, snr)
    assert thresholds == pytest.approx(expected, abs=1e-5)
    assert objective(FOUR, POWER, snr, thresholds) == pytest.approx(value, rel=1e-6)


@pytest.mark.parametrize("devices", [1, 20, 1000])
@pytest.mark.parametrize("snr_db", [-60, -20, 10, 40, 80])
def test_equal_devices_match_a_line_search(devices, snr_db):
    learning, snr = LearningSettings(devices=devices), np.full(devices, 10 ** (snr_db / 10))
    best = minimize_scalar(
        lambda log: np.log(objective(learning, POWER, snr, np.exp(log))),
        bounds=(-25, 1),
        options={"xatol": 1e-8},
    )
    assert choose_thresholds(learning, POWER, snr) == pytest.approx(np.exp(best.x), rel=2e-3)


def test_a_large_fleet_over_the_whole_range_is_at_a_minimum():
    learning, snr = LearningSettings(devices=1000), np.geomspace(1e-6, 1e8, 1000)
    thresholds = choose_thresholds(learning, POWER, snr)
    assert np.all(np.diff(thresholds) < 0)
    value = objective(learning, POWER, snr, thresholds)
    assert all(value < objective(learning, POWER, snr, thresholds * s) for s in (0.99, 1.01))


@pytest.mark.parametrize("floor", [[0.05, 0, 0, 0], [0, 0, 0, 0.6], [0, 0, 0, 2.0]])
def test_floors_are_kept_at_the_least_cost(floor):
    snr = 2e-3 * KAPPA_OVER_NOISE
    thresholds = choose_thresholds(FOUR, POWER, snr, floor)
    assert np.all(thresholds >= floor)
    search = minimize(
        lambda log: np.log(objective(FOUR, POWER, snr, np.maximum(np.exp(log), floor))),
        np.log(thresholds * 1.2),
        method="Nelder-Mead",
    )
    assert np.log(objective(FOUR, POWER, snr, thresholds)) <= search.fun + 1e-7


def test_fixed_thresholds_keep_the_floor_and_the_count():
    power = PowerSettings(threshold=[0.1, 0.2, 0.3, 0.4])
    thresholds = choose_thresholds(FOUR, power, [1, 1, np.nan, 1], [0.15, 0, np.nan, 0])
    np.testing.assert_array_equal(thresholds, [0.15, 0.2, np.nan, 0.4])
    with pytest.raises(InputError, match="4 values"):
        choose_thresholds(LearningSettings(devices=3), power, np.ones(3))


def test_an_unseen_device_is_left_out():
    pair = choose_thresholds(LearningSettings(devices=2), POWER, [3, 50])
    four = choose_thresholds(FOUR, POWER, [np.nan, 3, np.nan, 50])
    np.testing.assert_array_equal(four, [np.nan, pair[0], np.nan, pair[1]])
    assert np.isnan(choose_thresholds(FOUR, POWER, np.full(4, np.nan))).all()


def test_rayleigh_samples_give_rayleigh_thresholds():
    snr, gains = 2e-3 * KAPPA_OVER_NOISE, np.random.default_rng(0).exponential(size=(4, 200_000))
    measured = choose_thresholds(FOUR, POWER, snr, gains=gains)
    assert measured == pytest.approx(choose_thresholds(FOUR, POWER, snr), rel=0.05)


@pytest.mark.parametrize("snr", [1e-6, 1, 1e8])
def test_a_bench_is_never_masked_whole(snr):
    flat, notched = np.ones(48), np.r_[np.full(47, 1.02), 0.0]
    gains = [flat, notched, flat, flat]
    thresholds = choose_thresholds(FOUR, POWER, np.full(4, snr), [0, 0, 0.9, 5], gains)
    assert np.all(thresholds > 0)
    assert np.all(thresholds <= [0.7, 0.7, 0.9, 1])
