"""The paper's convergence bounds, term by term, and the lemmas behind them.

Each bound is on (1 / T) sum_t E |grad f(theta_t)|^2, at a constant learning rate.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from airfl_core.arrays import Reals


@dataclass(frozen=True, kw_only=True)
class Problem:
    """The constants of the paper's assumptions 1 to 3."""

    smoothness: float
    """L."""
    gradient_bound: float
    """B: a stochastic gradient's mean square norm is at most B^2."""
    gradient_variance: float
    """sigma_l^2."""
    heterogeneity: float
    """sigma_g^2."""
    initial_gap: float
    """f(theta_0) - f*."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Training:
    """How the problem is trained. The arrays have one value per device."""

    rate: float
    """eta."""
    local_steps: int
    """Q."""
    rounds: int
    """T."""
    snr: Reals
    """P kappa / sigma^2, as a ratio."""
    thresholds: Reals
    """epsilon."""
    keep_probability: Reals | None = None
    """lambda. Unset, it is that of Rayleigh fading."""

    @property
    def keep(self) -> Reals:
        if self.keep_probability is None:
            return np.exp(-np.asarray(self.thresholds))
        return np.asarray(self.keep_probability)


class Bound(NamedTuple):
    initialisation: float
    contraction: float
    """The price of masking. Only with long-term memory does it shrink with the rate."""
    channel_noise: float
    sgd: float
    """From the gradients' variance and the devices' unlike data."""

    @property
    def total(self) -> float:
        return sum(self)


def rate_is_small_enough(rate: float, smoothness: float, local_steps: int) -> bool:
    """The theorem's condition: 45 u^3 + 30 u^2 + 3 u / 2 <= 1 / 8, with u = eta L Q."""
    return rate <= largest_rate(smoothness, local_steps)


def largest_rate(smoothness: float, local_steps: int) -> float:
    return float(np.roots([45, 30, 3 / 2, -1 / 8]).real.max()) / (smoothness * local_steps)


def long_memory_bound(problem: Problem, training: Training) -> Bound:
    """The main theorem, for AirFL-Mem. It holds only if `rate_is_small_enough`."""
    eta, q, smoothness = training.rate, training.local_steps, problem.smoothness
    c = _memory_factor(training.keep)
    drift = 40 * eta**2 * q * smoothness**2 + 60 * eta**3 * q**2 * smoothness**3
    return Bound(
        initialisation=8 * problem.initial_gap / (eta * q * training.rounds),
        contraction=12 * (eta * problem.gradient_bound * q * smoothness) ** 2 * float(c.mean()),
        channel_noise=8 * _noise(problem, training, c + 1),
        sgd=drift * _spread(problem, q) + 12 * eta * q * smoothness * problem.gradient_variance,
    )


def short_memory_bound(problem: Problem, training: Training) -> Bound:
    """For Ota-SMem."""
    return _bound_with_floor(problem, training, 1 - training.keep**2, 2 - training.keep)


def no_memory_bound(problem: Problem, training: Training) -> Bound:
    """For Ota."""
    return _bound_with_floor(problem, training, 1 - training.keep, np.full_like(training.keep, 0.5))


def masked_share(keep: Reals) -> Reals:
    """The contraction lemma: E |v - q v|^2 / |v|^2, for any v."""
    return 1 - keep


def memory_bound(problem: Problem, training: Training) -> Reals:
    """The bounded-memory lemma: the most that E |m_k|^2 can be, for each device."""
    step = training.rate * problem.gradient_bound * training.local_steps
    return _memory_factor(training.keep) * step**2


def inverse_rho_bound(problem: Problem, training: Training, entries: int) -> float:
    """The power-scaling lemma: the most that sigma^2 / rho can be, with d = `entries`."""
    worst = _worst_link(training, _memory_factor(training.keep) + 1)
    return 2 * (problem.gradient_bound * training.local_steps) ** 2 * worst / entries


def _bound_with_floor(problem: Problem, training: Training, c: Reals, c_tilde: Reals) -> Bound:
    eta, q, smoothness = training.rate, training.local_steps, problem.smoothness
    second_moment = problem.gradient_bound**2 * float(np.mean(training.keep * c_tilde))
    return Bound(
        initialisation=4 * problem.initial_gap / (eta * q * training.rounds),
        contraction=8 * problem.gradient_bound**2 * float(c.mean()),
        channel_noise=4 * _noise(problem, training, c_tilde),
        sgd=20 * (eta * smoothness) ** 2 * q * _spread(problem, q)
        + 4 * eta * q * smoothness * second_moment,
    )


def _memory_factor(keep: Reals) -> Reals:
    """C_lambda."""
    return 4 * (1 - keep**2) / keep**2


def _spread(problem: Problem, local_steps: int) -> float:
    return problem.gradient_variance + 6 * local_steps * problem.heterogeneity


def _worst_link(training: Training, c_tilde: Reals) -> float:
    with np.errstate(divide="ignore"):
        return float(np.max(training.keep * c_tilde / training.snr / training.thresholds))


def _noise(problem: Problem, training: Training, c_tilde: Reals) -> float:
    scale = training.rate * problem.smoothness * problem.gradient_bound**2 * training.local_steps
    return scale * _worst_link(training, c_tilde) / len(training.snr) ** 2
