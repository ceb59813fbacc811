import runpy
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from fl import bounds
from fl.memory import long_memory
from fl.settings import LearningSettings, PowerSettings
from fl.thresholds import objective
from fl.uplink import Uplink
from tests.fl.helpers import EXAMPLES

PROBLEM = bounds.Problem(
    smoothness=2, gradient_bound=3, gradient_variance=5, heterogeneity=7, initial_gap=11
)
TRAINING = bounds.Training(
    rate=0.01, local_steps=2, rounds=100, snr=np.array([4, 1]), thresholds=np.full(2, np.log(2))
)
THEOREMS = (bounds.long_memory_bound, bounds.short_memory_bound, bounds.no_memory_bound)


def test_every_term_by_hand():
    """lambda = 1/2, so C is 12, 3/4 and 1/2, and C tilde is 13, 3/2 and 1/2."""
    link = 0.5 * 9 * 2 / np.log(2)
    expected = [
        (44, 2.0736, 0.04 * 13 * link, (0.032 + 0.00192) * 89 + 2.4),
        (22, 54, 0.02 * 1.5 * link, 0.016 * 89 + 1.44 * 0.75),
        (22, 36, 0.02 * 0.5 * link, 0.016 * 89 + 1.44 * 0.25),
    ]
    for theorem, terms in zip(THEOREMS, expected, strict=True):
        assert theorem(PROBLEM, TRAINING) == pytest.approx(terms)


def test_the_thresholds_objective_is_the_bounds_channel_terms():
    learning = LearningSettings(devices=2, learning_rate=0.01, local_steps=2)
    power = PowerSettings(gradient_bound=3, smoothness=2)
    bound = bounds.long_memory_bound(PROBLEM, TRAINING)
    value = objective(learning, power, TRAINING.snr, TRAINING.thresholds)
    assert value == pytest.approx(bound.contraction + bound.channel_noise)


def test_only_long_memory_has_no_floor():
    endless = replace(TRAINING, rounds=10**14, rate=1e-7)
    totals = [theorem(PROBLEM, endless).total for theorem in THEOREMS]
    assert totals == pytest.approx([0, 54, 36], abs=1e-3)


def test_the_condition_on_the_rate():
    u = bounds.largest_rate(2, 3) * 6
    assert u > 0
    assert 45 * u**3 + 30 * u**2 + 1.5 * u == pytest.approx(1 / 8)
    assert bounds.rate_is_small_enough(0.1, 0.1, 1)
    assert not bounds.rate_is_small_enough(0.1, 1, 1)


@pytest.mark.parametrize("packing", ["iq", "real"])
def test_the_three_lemmas_by_monte_carlo(packing):
    """With the worst gradients: all alike and of norm B, so that the memory only ever adds up."""
    training = replace(TRAINING, thresholds=np.array([0.2, 1.5]))
    uplink = Uplink(snr=training.snr, thresholds=training.thresholds, seed=0, packing=packing)
    gradient = np.random.default_rng(0).standard_normal(4000)
    gradient *= PROBLEM.gradient_bound / np.linalg.norm(gradient)
    difference = training.rate * training.local_steps * gradient
    memories, masked, norms, inverse_rhos = np.zeros((2, 4000)), [], [], []
    for number in range(1, 201):
        result = uplink.sum(number, [0, 1], (difference + memories) / training.rate)
        for k, burst in enumerate(result.bursts):
            deliver = partial(result.layout.through, burst.kept)
            memories[k] = long_memory(difference, memories[k], deliver)
            masked.append(np.sum((gradient - deliver(gradient)) ** 2) / np.sum(gradient**2))
        norms.append(np.sum(memories**2, axis=1))
        inverse_rhos.append(result.sqrt_rho**-2 * result.layout.uses / 4000)

    keep = training.keep
    measured = np.reshape(masked, (-1, 2)).mean(axis=0)
    assert measured == pytest.approx(bounds.masked_share(keep), abs=0.005)
    steady = (1 - keep) * (2 - keep) / keep**2 * np.sum(difference**2)  # a geometric wait, squared
    assert np.mean(norms[50:], axis=0) == pytest.approx(steady, rel=0.05)
    assert np.all(np.max(norms, axis=0) < bounds.memory_bound(PROBLEM, training))
    ceiling = bounds.inverse_rho_bound(PROBLEM, training, 4000)
    assert ceiling / 20 < np.max(inverse_rhos) < ceiling


def test_measured_gradient_norms_lie_under_the_bounds(capsys):
    runpy.run_path(str(EXAMPLES / "known_constants.py"), run_name="__main__")
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[1:]]
    assert [row[0] for row in rows] == ["ota", "ota-smem", "airfl-mem"]
    measured, bound = np.array([row[1:3] for row in rows], dtype=float).T
    assert np.all((measured > 0) & (measured < bound))
    assert measured[0] > measured[1] > measured[2]
