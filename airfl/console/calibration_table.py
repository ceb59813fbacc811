"""A calibration, as `airfl calibrate` prints it."""

import numpy as np

from airfl_link.estimators.motion import coherence_s
from calibration.file import Calibration
from calibration.findings import Device
from flowgraphs.radios.registry import stated_driver

_ENDS = {"adc": "ADC clips", "dac": "DAC's peak", "pilot_w": "pilot_w", "range": "sweep's end"}
_SHOWN_SPURS = 5
_GAP_S = 0.025  # about the age of a sounding when a sum starts, at the default latency
_AGREEMENT_DB = 2.0
_STEADY_RAD = 0.03


def title(found: Calibration) -> str:
    radios = stated_driver(found.backend).title or found.backend
    return (
        f"Calibration of {radios} ({'emulated' if found.emulated else 'real'}, "
        f"{found.clock} clock), K = {len(found.devices)}, {found.waveform.carrier_hz / 1e6:g} MHz"
    ) + f", {found.antennas} antennas" * (found.antennas > 1)


def describe(found: Calibration) -> str:
    parts = title, _noise, _devices, _motion, _oscillators, _latency, _advice, _nmse
    return "\n\n".join(filter(None, (part(found) for part in parts)))


def _noise(found: Calibration) -> str:
    noise, unit = found.noise, "dBFS" if found.has_converters else "dBW"
    spurs = [f"{s.frequency_hz / 1e3:.0f} kHz {s.level_db:+.0f} dB" for s in noise.spurs]
    more = f", and {len(spurs) - _SHOWN_SPURS} more" * (len(spurs) > _SHOWN_SPURS)
    return (
        f"Noise floor: {noise.floor_db:.1f} {unit}. The worst subcarrier is "
        f"{max(noise.subcarriers_db) - noise.floor_db:.1f} dB above it.\n"
        f"Spurs: {', '.join(spurs[:_SHOWN_SPURS]) or 'none'}{more}."
    )


def _devices(found: Calibration) -> str:
    gap_s = max(_GAP_S, found.devices[0].stability.gaps_s[0])
    rows = [
        ["device", "SNR", "gain", "fades", "spread", "timing", "CFO", "phase", "linear to"],
        ["", "dB", "dB", "", "samples", "samples", "Hz", f"rad, {1e3 * gap_s:.0f} ms", "dB"],
        *([str(k), *_cells(device, gap_s)] for k, device in enumerate(found.devices)),
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    notes = ["", "", *map(_linearity_note, found.devices)]
    return "\n".join(
        "  ".join(map(str.rjust, row, widths)) + note for row, note in zip(rows, notes, strict=True)
    )


def _cells(device: Device, gap_s: float) -> list[str]:
    channel, stability = device.channel, device.stability
    return [
        f"{device.snr_db:.1f}",
        f"{channel.gain_db:.1f}",
        "yes" if channel.fades else "no",
        f"{channel.delay_spread_samples:.2f}",
        f"{channel.timing_samples:.2f}",
        f"{stability.cfo_hz:z.1f}",
        f"{np.interp(gap_s, stability.gaps_s, stability.phase_rad):.3f}",
        f"{device.linearity.linear_to_db:+.1f}",
    ]


def _linearity_note(device: Device) -> str:
    curve = device.linearity
    if curve.ended_by == "motion":
        return " (assumed: it moves)"
    if curve.compression_db is not None:
        return f" (1 dB down at {curve.compression_db:+.1f})"
    if curve.bends:
        return f" ({-curve.gain_db[-1]:.1f} dB down at {curve.levels_db[-1]:+.1f})"
    return f" or more ({_ENDS.get(curve.ended_by)})"


def _motion(found: Calibration) -> str:
    """No clock changes |h|, so it tells a moving channel from a drifting clock."""
    shifts_hz = [device.channel.doppler_hz for device in found.devices]
    if any(shifts_hz):
        each = ", ".join(f"{hz:.2g} Hz for device {k}" for k, hz in enumerate(shifts_hz) if hz)
        return (
            f"The channel moves. |h| changes as under a Doppler shift of {each}.\n"
            f"The coherence time is {1e3 * coherence_s(max(shifts_hz)):.0f} ms. The phase above "
            "holds that motion, beside any drift of the clocks."
        )
    if max(device.stability.phase_rad[0] for device in found.devices) > _STEADY_RAD:
        return "|h| holds still, so the phase comes from the clocks, not from a moving channel."
    return ""


def _oscillators(found: Calibration) -> str:
    learnt = [(d.stability.white_fm, d.stability.random_walk_fm) for d in found.devices]
    if not all(white and walk for white, walk in learnt):
        return ""
    white, walk = np.max(np.array(learnt, float), axis=0)
    return f"Allan deviation at 1 s, at worst: {white:.1e} white, {walk:.1e} random-walk."


def _latency(found: Calibration) -> str:
    latency = found.latency
    if latency is None or not latency.total_s:
        return ""
    parts = {"transmit queue": latency.transmit_queue_s, "receive buffer": latency.receive_buffer_s}
    parts |= {} if latency.host_s is None else {"hosts": latency.host_s}
    rest = "margin" if latency.measured else "left for the hosts"
    parts[rest] = max(latency.total_s - sum(parts.values()), 0)
    budget = ", ".join(f"{name} {1e3 * part_s:.1f}" for name, part_s in parts.items() if part_s)
    lines = [
        f"Latency, as {'measured' if latency.measured else 'set'}: "
        f"{1e3 * latency.total_s:.1f} ms ({budget}).",
        f"Underflows: {latency.underflows}. Late bursts: {latency.late_bursts}.",
    ]
    if latency.underflows and not (latency.realtime or found.emulated):
        lines += ["The streams had an ordinary priority. Allow `rtprio` 10: see docs/pluto.md."]
    return "\n".join(lines)


def _advice(found: Calibration) -> str:
    advice, lines = found.advice, ["Recommended:"]
    if advice.tx_gain_db is not None:
        gains = ", ".join(f"{gain_db:g}" for gain_db in advice.tx_gain_db)
        lines += [f"  radio.tx_gain_db = [{gains}]", f"  radio.rx_gain_db = {advice.rx_gain_db:g}"]
    lines += [f"  waveform.prefix = {advice.prefix}"]
    if not found.holds_phase:
        lines += [
            '  learning.scheme = "ncairfl"  # these clocks cannot hold phase, and it needs none'
        ]
    return "\n".join(lines)


def _nmse(found: Calibration) -> str:
    predicted, trial = found.prediction, found.trial
    if predicted is None:
        return "There is no NMSE: every subcarrier is masked."
    parts = {
        "noise": predicted.noise_db,
        "CSI": predicted.csi_db,
        "phase": predicted.phase_db,
        "distortion": predicted.distortion_db,
        "ageing": predicted.ageing_db,
    }
    shown = [f"{name} {db:.1f}" for name, db in parts.items() if db > predicted.nmse_db - 30]
    lines = [
        f"NMSE with the present settings, d = {trial.entries:,}:",
        f"  predicted {predicted.nmse_db:6.1f} dB ({', '.join(shown)})",
    ]
    if count := len(trial.sums_db):
        lines += [f"  measured  {trial.nmse_db:6.1f} dB ({count} test sum{'s' * (count > 1)})"]
    if trial.nmse_db > predicted.nmse_db + _AGREEMENT_DB:
        lines += ["That is worse than predicted. Use the recommended gains; look for interference."]
    return "\n".join(lines)
