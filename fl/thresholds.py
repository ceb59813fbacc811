"""Truncation thresholds: the paper's problems (P1) and (P1').

With lambda_k the chance that device k keeps a subcarrier, both minimise

    a mean_k (1 / lambda_k^2 - 1)  +  b max_k (4 / lambda_k - 3 lambda_k) / (epsilon_k snr_k),

where a = 48 (eta B Q L)^2 and b = 8 eta L B^2 Q / K^2. Call the value of the maximum the *level*.
The first term wants every threshold low, so at the optimum each device takes the lowest threshold
that keeps it within the level.
"""

import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from itertools import compress

import numpy as np
from numpy.typing import ArrayLike

from airfl_core.arrays import Reals
from airfl_core.errors import RunError
from airfl_core.settings import per_device
from fl.combining import rayleigh_gains
from fl.settings import LearningSettings, PowerSettings

_QUIETEST = 0.6737645  # the epsilon at which the noise term of Rayleigh fading is least
_SERIES_TERMS = 12
_MAX_GROUPS = 100


def choose_thresholds(
    learning: LearningSettings,
    power: PowerSettings,
    snr: ArrayLike,
    floor: ArrayLike | None = None,
    gains: Sequence[Reals] | Reals | None = None,
    antennas: int = 1,
) -> Reals:
    """epsilon for each device: as `power.threshold` gives it, or optimal.

    `snr` is P kappa / sigma^2 per device, as a ratio. A device with NaN there is left out, and gets
    NaN. `floor` is the least threshold that each device's CSI supports. `gains` holds samples of
    each device's |h|^2 after combining, to use in place of Rayleigh fading at so many `antennas`.
    """
    snr = np.broadcast_to(np.asarray(snr, dtype=float), learning.devices)
    least = np.nan_to_num(np.broadcast_to(0.0 if floor is None else floor, snr.shape).astype(float))
    seen = ~np.isnan(snr)
    if power.threshold != "optimal":
        fixed = per_device(power.threshold, learning.devices, "power.threshold")
        return np.where(seen, np.maximum(fixed, least), np.nan)

    thresholds = np.full(learning.devices, np.nan)
    if seen.any():
        a, b = _coefficients(learning, power, int(seen.sum()))
        snr = np.clip(snr[seen], 1e-20, 1e20)
        if gains is None and antennas == 1:
            thresholds[seen] = _for_rayleigh(b / a, snr, least[seen])
        else:
            own = rayleigh_gains(snr, antennas) if gains is None else compress(gains, seen)
            samples = [np.sort(rows, axis=None) for rows in own]
            thresholds[seen] = _for_samples(b / a, snr, least[seen], samples)
    return thresholds


def objective(
    learning: LearningSettings, power: PowerSettings, snr: ArrayLike, thresholds: ArrayLike
) -> float:
    """The objective of (P1'), over the devices that have been seen. Infinite at epsilon = 0."""
    snr, epsilon = np.broadcast_arrays(np.asarray(snr, float), np.asarray(thresholds, float))
    seen = ~np.isnan(snr)
    snr, epsilon = snr[seen], epsilon[seen]
    a, b = _coefficients(learning, power, len(snr))
    return float(a * np.expm1(2 * epsilon).mean() + b * np.max(_rayleigh_noise(epsilon) / snr))


def _coefficients(
    learning: LearningSettings, power: PowerSettings, devices: int
) -> tuple[float, float]:
    """a and b. The K that averages the noise down is the number of devices in one round."""
    eta, steps = learning.learning_rate, learning.local_steps
    bound, smoothness = power.gradient_bound, power.smoothness
    in_a_round = max(1, round(learning.participation * devices))
    return (
        48 * (eta * bound * steps * smoothness) ** 2,
        8 * eta * smoothness * bound**2 * steps / in_a_round**2,
    )


def _noise(keep: Reals, epsilon: Reals) -> Reals:
    with np.errstate(divide="ignore", over="ignore"):
        return (4 / keep - 3 * keep) / epsilon


def _rayleigh_noise(epsilon: Reals) -> Reals:
    return _noise(np.exp(-epsilon), epsilon)


def _for_rayleigh(weight: float, snr: Reals, floor: Reals) -> Reals:
    """CVXPY finds the level, and each threshold is read off it.

    A strong device hardly moves the objective, so the solver's own value for it would be loose.
    """
    reachable = np.max(_rayleigh_noise(np.maximum(floor, _QUIETEST)) / snr)
    level = max(_optimal_level(weight, snr, np.minimum(floor, _QUIETEST)), reachable)
    low, high = np.minimum(1 / (level * snr), _QUIETEST), np.full(len(snr), _QUIETEST)
    for _ in range(60):  # bisection: the noise term falls all the way to _QUIETEST
        middle = np.sqrt(low * high)
        within = _rayleigh_noise(middle) <= level * snr
        low, high = np.where(within, low, middle), np.where(within, middle, high)
    return np.maximum(high, floor)


def _optimal_level(weight: float, snr: Reals, floor: Reals) -> float:
    """Solve (P1') as a geometric program, in log epsilon, where no SNR is badly scaled.

    With lambda = exp(-epsilon), the two terms are exp(2 epsilon) - 1 and
    (cosh epsilon + 7 sinh epsilon) / epsilon: power series with positive coefficients.
    """
    import cvxpy as cp

    share, snr, floor = _grouped(snr, floor)
    n = np.arange(_SERIES_TERMS)
    factorial = np.array([math.factorial(i) for i in range(_SERIES_TERMS + 1)], dtype=float)
    contraction_series = np.outer(share, 2.0 ** (n + 1) / factorial[1:])
    noise_series = np.outer(snr.min() / snr, np.where(n % 2, 7, 1) / factorial[:-1])

    log_epsilon, log_level = cp.Variable((len(snr), 1)), cp.Variable(1)
    contraction = log_epsilon @ (n + 1)[None] + np.log(contraction_series)
    noise = log_epsilon @ (n - 1)[None] + np.log(noise_series)
    terms = cp.hstack([cp.vec(contraction, order="C"), log_level + math.log(weight / snr.min())])
    problem = cp.Problem(
        cp.Minimize(cp.log_sum_exp(terms)),
        [
            cp.log_sum_exp(noise, axis=1) <= log_level,
            log_epsilon[:, 0] >= np.log(np.maximum(floor, 1e-60)),
        ],
    )
    # Clarabel can stall on exponential cones. Shorter steps get it through.
    for step in (0.9, 0.7, 0.5):
        with warnings.catch_warnings(action="ignore"), suppress(cp.SolverError):
            problem.solve(cp.CLARABEL, max_step_fraction=step, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
        if problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE) and log_level.value is not None:
            return float(np.exp(log_level.value[0]) / snr.min())
    raise RunError(
        "CVXPY could not solve for the optimal thresholds. Check the SNRs, power.smoothness and "
        "learning.learning_rate, or set power.threshold to a number."
    )


def _grouped(snr: Reals, floor: Reals) -> tuple[Reals, Reals, Reals]:
    """(share of the devices, SNR, floor) of each group: in a large fleet, neighbours are merged.

    The weakest stay alone. A strong device's threshold goes as 1 / SNR, hence the harmonic mean.
    """
    order, count = np.argsort(snr), len(snr)
    starts = np.arange(count)
    if count > _MAX_GROUPS:
        starts = np.unique(np.geomspace(1, count, _MAX_GROUPS).astype(int)) - 1
    sizes = np.diff(starts, append=count)
    return (
        sizes / count,
        sizes / np.add.reduceat(1 / snr[order], starts),
        np.add.reduceat(floor[order], starts) / sizes,
    )


def _for_samples(weight: float, snr: Reals, floor: Reals, samples: list[Reals]) -> Reals:
    """(P1) for measured gains, each device's sorted. lambda is a staircase, so search the level.

    No threshold is tried above Rayleigh's highest. On a flat channel (P1) would put it just under
    the gain itself, and the least drift would then mask everything.
    """
    ladders = []
    for ratio, least, gains in zip(snr, floor, samples, strict=True):
        least = np.clip(least, 1e-9, gains[-1])
        epsilon = np.minimum(np.geomspace(least, max(least, _QUIETEST), 2000), gains[-1])
        keep = 1 - np.searchsorted(gains, epsilon) / len(gains)
        ladders.append((epsilon, keep, np.minimum.accumulate(_noise(keep, epsilon) / ratio)))

    levels = max(noise[-1] for _, _, noise in ladders) * np.geomspace(1, 1e9, 20_000)
    cost = weight * levels
    for _, keep, noise in ladders:
        cost += (keep[np.searchsorted(-noise, -levels)] ** -2 - 1) / len(ladders)
    level = levels[cost.argmin()]
    return np.array([epsilon[np.searchsorted(-noise, -level)] for epsilon, _, noise in ladders])
