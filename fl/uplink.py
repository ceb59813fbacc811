"""The paper's uplink as an equation, with no radio and no PyTorch.

    y = sum_k sqrt(kappa_k) h_k p_k q_k x_k + n,    p_k = sqrt(rho) / (sqrt(kappa_k) h_k).

Powers are in units of the noise: n is complex with sigma^2 = 1 per subcarrier use, of which half
falls on a real entry, and device k may arrive with a mean power of snr_k = P_k kappa_k / sigma^2.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from airfl_core.arrays import Array, Complexes, Mask, Reals
from airfl_core.seeds import complex_normal, generator
from fl.fading import Fading, draw_strengths
from fl.link import Sum
from fl.power import Policy, largest_sqrt_rho, over_keep_rate, truncated_inversion

Packing = Literal["iq", "real"]


def energy(vector: Reals) -> float:
    """|vector|^2, in double precision where single would overflow or underflow."""
    total = float(np.vdot(vector, vector))
    if not 1e-20 < total < 1e30:
        vector = vector.astype(np.float64)
        total = float(np.vdot(vector, vector))
    return total


@dataclass(frozen=True)
class Layout:
    """Where a round puts d entries: one on each subcarrier use, or two as I and Q."""

    entries: int
    packing: Packing
    order: Array | None = None
    """The interleaver's permutation."""

    @property
    def uses(self) -> int:
        return (self.entries + 1) // 2 if self.packing == "iq" else self.entries

    def pack(self, vector: Reals) -> Array:
        vector = np.ascontiguousarray(vector) if self.order is None else vector[self.order]
        if self.packing == "real":
            return vector
        if self.entries % 2:
            vector = np.pad(vector, (0, 1))
        return vector.view(np.result_type(vector, np.complex64))

    def unpack(self, symbols: Array) -> Reals:
        is_iq = self.packing == "iq"
        return self._in_order(symbols.view(symbols.real.dtype) if is_iq else symbols.real)

    def per_entry(self, kept: Mask) -> Mask:
        return self._in_order(kept.repeat(2) if self.packing == "iq" else kept)

    def through(self, gain: Array, vector: Reals) -> Reals:
        """What is read from `vector` after each subcarrier use is multiplied by its gain."""
        vector = np.asarray(vector, np.result_type(np.asarray(vector), np.float32))
        return self.unpack(self.pack(vector) * gain)

    def _in_order(self, packed: Array) -> Array:
        if self.order is None:
            return packed[: self.entries]
        vector = np.empty(self.entries, packed.dtype)
        vector[self.order] = packed[: self.entries]
        return vector


class Fit(NamedTuple):
    """What arrived of a burst, as one gain times what was expected, by least squares."""

    gain: complex | Complexes
    """Or, if it changes on the way, one for each frame's groups of check pilots."""
    level: float
    """The mean power of what was expected."""
    misfit: float
    """The mean power of what that gain leaves over."""


class Burst(NamedTuple):
    """How one device's vector crossed the air. The arrays have one value per subcarrier use."""

    kept: Mask
    """q."""
    expected_gain: Array
    """What the device believes of weight times channel. For truncated inversion, q."""
    true_gain: Array
    load: Reals
    """In each frame that has a rho of its own: its mean power at rho = 1, over its limit."""
    cost: float
    """The mean of |weight|^2."""
    fit: Fit


Transmit = Callable[[int, Array, complex], Burst]
"""(device, symbols, g) in one attempt at one sum."""


Precoded = tuple[Burst, Reals]
"""A burst with no load yet, and |weight|^2 on each use."""


class Draws(NamedTuple):
    """All of a sum's first attempt that does not depend on what is sent."""

    bursts: dict[int, Precoded]
    noise: Complexes


@dataclass(frozen=True, kw_only=True)
class CoherentSum(Sum):
    intended: Reals
    """sum_k q_k x_k."""
    sqrt_rho: float
    """In units of sigma. Infinite, and the estimate zero, if all were silent."""
    layout: Layout
    bursts: list[Burst]

    def mask(self) -> Mask:
        return np.array([self.layout.per_entry(burst.kept) for burst in self.bursts])

    def power_shares(self) -> Reals:
        """Each device's mean power, over its limit."""
        loads = np.array([burst.load for burst in self.bursts])
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(loads / loads.max(axis=0)).mean(axis=1)


@dataclass(frozen=True, kw_only=True, eq=False)
class Uplink:
    """Fading is independent from one subcarrier use to the next. Draws follow seed and round."""

    snr: Reals
    thresholds: Reals
    seed: int
    policy: Policy = truncated_inversion
    packing: Packing = "iq"
    fading: Fading = "rayleigh"
    rician_k: float = 0.0
    """The power of the line of sight over that of the scatter, as a ratio."""
    csi_error: float = 0.0
    """e: a device knows h as it was sounded, and the sum meets sqrt(1 - e) h + sqrt(e) w."""
    phase_error_rad: float = 0.0
    burst_loss: float = 0.0
    interleave: bool = True
    divides_by_keep_rate: bool = False

    def burst_gains(self, round_number: int, attempt: int = 0) -> Complexes:
        """g for every device: a phase step since it sounded, or 0 if its burst goes missing."""
        rng = generator(self.seed, "burst gains", round_number, attempt)
        phase_rad = self.phase_error_rad * rng.standard_normal(len(self.snr))
        return np.exp(1j * phase_rad) * (rng.random(len(self.snr)) >= self.burst_loss)

    def draw(self, round_number: int, devices: Sequence[int], entries: int) -> Draws:
        """For all devices at once: a thread that does this then seldom needs the interpreter."""
        uses, gains = Layout(entries, self.packing).uses, self.burst_gains(round_number).tolist()
        bursts = self._precode(round_number, 0, {k: gains[k] for k in devices}, uses)
        return Draws(dict(zip(devices, bursts, strict=True)), self._noise(round_number, uses))

    def sum(
        self,
        round_number: int,
        devices: Sequence[int],
        rows: Iterable[Reals],
        attempt: int = 0,
        drawn: Draws | None = None,
    ) -> CoherentSum:
        """`devices` transmit their `rows` at once. The arithmetic has the precision of the rows.

        What was `drawn` ahead saves time, and changes nothing.
        """
        gains = self.burst_gains(round_number, attempt)
        transmit = self._transmitter(round_number, attempt, devices, drawn)
        bursts: list[Burst] = []
        with np.errstate(over="ignore", invalid="ignore"):  # the caller judges what is not finite
            for device, row in zip(devices, rows, strict=True):
                if not bursts:
                    layout = self._layout(round_number, len(row))
                    intended = np.zeros_like(layout.pack(row))
                    error = np.zeros_like(intended)
                symbols = layout.pack(row)
                burst = transmit(device, symbols, gains[device].item())
                if self.divides_by_keep_rate:
                    symbols, burst = self._over_keep_rates(symbols, burst)
                masked = symbols * burst.kept
                intended += masked
                if burst.true_gain is not burst.kept:
                    error += symbols * burst.true_gain - masked
                bursts.append(burst)

            loads = np.max([burst.load for burst in bursts], axis=0)
            sqrt_rhos = [largest_sqrt_rho(1, load) for load in loads]
            noise = drawn.noise if drawn else self._noise(round_number, layout.uses)
            read, size = self._readable(noise).astype(error.dtype), self._frame_uses(layout.uses)
            for frame, sqrt_rho in enumerate(sqrt_rhos):
                uses = slice(frame * size, (frame + 1) * size)
                error[uses] += read[uses] * np.divide(1, sqrt_rho)
            estimate = layout.unpack(intended + error)
        return CoherentSum(
            round=round_number,
            devices=list(devices),
            estimate=estimate,
            intended=layout.unpack(intended),
            sqrt_rho=min(sqrt_rhos),
            layout=layout,
            bursts=bursts,
        )

    def sound(self, round_number: int, entries: int) -> Reals:
        """Each device's SNR over a round's subcarrier uses."""
        uses = Layout(entries, self.packing).uses
        rngs = (self._fading_rng(round_number, device) for device in range(len(self.snr)))
        return self.snr * [self._fading(rng, uses).mean(dtype=float) for rng in rngs]

    def channels(
        self, round_number: int, attempt: int, device: int, shape: tuple[int, int, int]
    ) -> Array:
        """h in a sum: (antennas, frames, symbols, subcarriers).

        One antenna has no use for the phase, which is left out.
        """
        rng, is_static = self._fading_rng(round_number, device), self.fading == "static"
        strength = self._fading(rng, math.prod(shape[1:] if is_static else shape))
        h = np.sqrt(strength / strength.mean() if is_static else strength)
        h = self._aged(h, device, round_number, attempt) if self.csi_error else h
        return h.reshape(1, -1, *shape[1:])

    def mean_gain(self, device: int) -> float:
        """The E|h|^2 that a survey finds."""
        return 1.0

    def snrs_of_turn(self, round_number: int, frame: int, device: int, uses: int) -> list[Reals]:
        """At full power and with no inversion: on each use as it was sounded, and as it is met."""
        return 2 * [self.snr[device] * self._fading(self._fading_rng(round_number, device), uses)]

    def _layout(self, round_number: int, entries: int) -> Layout:
        if self.interleave and self.fading == "static":  # other fading is new for every entry
            order = generator(self.seed, "interleaver", round_number).permutation(entries)
            return Layout(entries, self.packing, order)
        return Layout(entries, self.packing)

    def _transmitter(
        self, round_number: int, attempt: int, devices: Sequence[int], drawn: Draws | None
    ) -> Transmit:
        def transmit(device: int, symbols: Array, gain: complex) -> Burst:
            if drawn:
                burst, cost = drawn.bursts[device]
            else:
                ((burst, cost),) = self._precode(
                    round_number, attempt, {device: gain}, len(symbols)
                )
            return burst._replace(load=np.array([mean_power(symbols, cost) / self.snr[device]]))

        return transmit

    def _noise(self, round_number: int, uses: int) -> Complexes:
        return complex_normal(generator(self.seed, "noise", round_number), uses)

    def _precode(
        self, round_number: int, attempt: int, gains: Mapping[int, complex], uses: int
    ) -> list[Precoded]:
        """For each device in `gains`, which holds its g."""
        rngs = [self._fading_rng(round_number, device) for device in gains]
        strengths = draw_strengths(self.fading, self.rician_k, rngs, uses)
        if self.policy is truncated_inversion and self.csi_error == 0:
            return self._invert_exactly(gains, strengths)
        return [
            self._weigh(_with_phases(strength, rng), gain, device, round_number, attempt)
            for (device, gain), strength, rng in zip(gains.items(), strengths, rngs, strict=True)
        ]

    def _invert_exactly(self, gains: Mapping[int, complex], strengths: Reals) -> list[Precoded]:
        """The weight undoes h, so h's phase need not be drawn."""
        masks = strengths >= self.thresholds[list(gains), None].astype(np.float32)
        costs = np.divide(masks, strengths, out=strengths)
        levels = [np.count_nonzero(kept) / len(kept) for kept in masks]
        means, precoded = costs.mean(axis=1).tolist(), []
        for row, (gain, kept) in enumerate(zip(gains.values(), masks, strict=True)):
            true = kept if gain == 1 else self._readable(kept * np.full(1, gain, np.complex64))
            burst = Burst(kept, kept, true, np.zeros(1), means[row], Fit(gain, levels[row], 0.0))
            precoded.append((burst, costs[row]))
        return precoded

    def _weigh(self, sounded: Complexes, gain: complex, device: int, *position: int) -> Precoded:
        weights = self.policy(sounded, float(self.thresholds[device]))
        kept, meant = weights != 0, weights * sounded
        expected = kept if self.policy is truncated_inversion else self._readable(meant)
        true = weights * self._aged(sounded, device, *position)
        cost, fit = weights.real**2 + weights.imag**2, _fit(meant, true * gain)
        true = self._readable(true * np.full(1, gain, np.complex64))
        return Burst(kept, expected, true, np.zeros(1), float(cost.mean()), fit), cost

    def _over_keep_rates(self, symbols: Array, burst: Burst) -> tuple[Array, Burst]:
        """Each frame is divided by the share of it that is kept."""
        uses, size = len(symbols), self._frame_uses(len(symbols))
        boosts = np.array([over_keep_rate(burst.kept[n : n + size]) for n in range(0, uses, size)])
        each = boosts.repeat(size)[:uses]
        meant = burst.expected_gain * each.astype(np.float32)
        burst = burst._replace(load=burst.load * boosts**2, expected_gain=meant)
        return symbols * each.astype(symbols.real.dtype), burst

    def _frame_uses(self, uses: int) -> int:
        """How many share one rho. In the paper, all do."""
        return uses

    def _fading_rng(self, round_number: int, device: int) -> np.random.Generator:
        block = 0 if self.fading == "static" else round_number
        return generator(self.seed, "fading", device, block)

    def _aged(self, sounded: Complexes, *position: int) -> Complexes:
        """h at the time of the sum."""
        change = complex_normal(generator(self.seed, "ageing", *position), len(sounded))
        return math.sqrt(1 - self.csi_error) * sounded + math.sqrt(self.csi_error) * change

    def _fading(self, rng: np.random.Generator, uses: int) -> Reals:
        return draw_strengths(self.fading, self.rician_k, [rng], uses)[0]

    def _readable(self, values: Complexes) -> Array:
        """With real packing, the server reads only I."""
        return values if self.packing == "iq" else np.ascontiguousarray(values.real)


def _fit(expected: Complexes, true: Complexes) -> Fit:
    power = float(np.vdot(expected, expected).real)
    gain = complex(np.vdot(expected, true)) / power if power else 1
    rest = true - gain * expected
    return Fit(gain, power / len(true), float(np.vdot(rest, rest).real) / len(true))


def _with_phases(strength: Reals, rng: np.random.Generator) -> Complexes:
    phase_rad = rng.random(len(strength), np.float32) * np.float32(2 * np.pi)
    return np.sqrt(strength) * (np.cos(phase_rad) + 1j * np.sin(phase_rad))


def mean_power(symbols: Array, cost: Reals) -> float:
    """The mean of |weight|^2 |symbol|^2, given `cost` = |weight|^2."""
    power = float(np.vdot(symbols, symbols * cost).real)
    if not 1e-20 < power < 1e30:
        power = float(np.vdot(symbols, symbols * cost.astype(np.float64)).real)
    return power / len(symbols)
