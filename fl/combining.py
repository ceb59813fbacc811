"""Receive combining for a sum: one unit vector w on each subcarrier, which all devices share.

Device k inverts w^H h_k, at a power that goes as 1 / |w^H h_k|^2. So the server minimises

    f(w) = sum_k 1 / |w^H h_k|^2,    |w| = 1.

f has a pole wherever w is orthogonal to a channel, and so many local minima.
"""

import numpy as np

from airfl_core.antennas import combine
from airfl_core.arrays import Complexes, Reals
from airfl_core.seeds import complex_normal, generator

_GUESSES, _STARTS, _STEPS = 96, 3, 6
_CURVATURE = 1.5  # 3 along a gain's magnitude, and less along its phase
_FLOOR = 1e-9  # of the strongest device's gain: a channel that is gone must not decide w
_RAYLEIGH_DRAWS = 2000


def choose_combiners(channels: Complexes) -> Complexes:
    """From h, (devices, antennas, subcarriers), to w, (antennas, subcarriers).

    Give each h_k the root of its device's SNR, so that f adds up shares of the power limits.
    The best few of many guesses are refined by damped Newton steps.
    """
    devices, antennas, subcarriers = channels.shape
    if antennas == 1:
        return np.ones((1, subcarriers), np.complex64)
    h = channels.transpose(2, 0, 1).astype(complex)
    norms = np.linalg.norm(h, axis=2, keepdims=True) + 1e-150
    h, norms = (values / norms.max(axis=1, keepdims=True) for values in (h, norms))

    # The optimum lies in the span of the channels, and leans towards the weak ones.
    turns = np.exp(2j * np.pi * generator(0, "combiners").random((_GUESSES, devices)))
    w = _unit(turns @ (h / (norms**1.5 + _FLOOR)) + _FLOOR)
    w = _best(h, w, _STARTS)
    outer = (h[..., None] * h[:, :, None].conj()).reshape(subcarriers, devices, -1)
    for _ in range(_STEPS):
        costs = _costs(h, w)
        weights = costs**2 / (costs.sum(axis=2, keepdims=True) + _FLOOR)
        pull = (weights @ outer).reshape(*w.shape, antennas)
        gradient = pull @ w[..., None]
        gradient -= w[..., None] * (w[..., None, :].conj() @ gradient)  # along the sphere
        w = _unit(w + np.linalg.solve(_CURVATURE * pull + np.eye(antennas), gradient)[..., 0])
    return _best(h, w, 1)[:, 0].T.astype(np.complex64)


def combined_gains(channels: Complexes, snr: Reals) -> Reals:
    """|w^H h_k|^2 of each device, for channels with E|h|^2 = 1: (devices, subcarriers)."""
    combiners = choose_combiners(channels * np.sqrt(snr)[:, None, None])
    return np.abs(combine(combiners, channels.swapaxes(0, 1))) ** 2


def rayleigh_gains(snr: Reals, antennas: int) -> Reals:
    """Samples of the same where every antenna fades independently, which has no closed form."""
    shape = len(snr), antennas, max(_RAYLEIGH_DRAWS * 20 // max(len(snr), 20), 200)
    draws = complex_normal(generator(0, "combined gains"), int(np.prod(shape)))
    return combined_gains(draws.reshape(shape), snr).astype(float)


def _costs(h: Complexes, w: Complexes) -> Reals:
    """1 / |w^H h_k|^2: (subcarriers, candidates, devices)."""
    gains = w.conj() @ h.swapaxes(1, 2)
    is_heard = np.linalg.norm(h, axis=2)[:, None] ** 2 > _FLOOR
    return is_heard / (gains.real**2 + gains.imag**2 + _FLOOR**2)


def _best(h: Complexes, w: Complexes, count: int) -> Complexes:
    order = np.argsort(_costs(h, w).sum(axis=2), axis=1, kind="stable")
    return np.take_along_axis(w, order[:, :count, None], axis=1)


def _unit(w: Complexes) -> Complexes:
    return w / np.linalg.norm(w, axis=-1, keepdims=True)
