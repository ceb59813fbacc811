"""Why a run was bad, in plain words, and which key to change.

Each rule reads what was measured. The ``[channel]`` table only words the remedy, except on the fast
backend, which measures no gains. Keys stand in backticks.
"""

from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from airfl.reporting.evidence import Evidence, mean, median
from airfl_core.arrays import Array
from airfl_core.units import from_db, to_db

_NOISY_DB, _SWAMPED_DB = 3.0, 25.0  # of NMSE. SGD averages a great deal of noise away.
_MISSING_GAIN = 0.3
_MISSING_SHARE = 0.03
_PHASE_RAD = 0.25  # rms: 3% of each update is then lost
_INCOHERENCE = _PHASE_RAD**2
_LOST_SHARE = 0.1
_STARVED_SHARE = 0.2
_ROUNDS_TO_JUDGE = 20


class Level(IntEnum):
    FAULT = 0
    """It harms training."""
    CAUTION = 1
    """It spoils the sum or wastes airtime, and training may still be fine."""
    NOTE = 2


class Finding(NamedTuple):
    code: str
    level: Level
    headline: str
    evidence: str
    remedy: str
    section: str
    """The part of the page that shows it."""


def diagnose(run: Evidence) -> list[Finding]:
    """The worst first. A good run has none."""
    findings = [*_learning(run)]
    if run.experiment.learning.scheme != "fedavg":
        findings += [*_noise(run), *_weak_pilots(run), *_masking(run), *_spoilt_sum(run)]
    if not any(finding.level is Level.FAULT for finding in findings):
        findings += _stall(run)
    findings += [*_rejections(run), *_absences(run), *_early_end(run)]
    return sorted(findings, key=lambda finding: finding.level)


def _spoilt_sum(run: Evidence) -> list[Finding]:
    """The prediction takes the devices' errors as independent. Where many fall short alike, the
    NMSE is above it, and that is no second cause."""
    gain = [*_missing_bursts(run), *_phase_error(run)]
    if not gain and median(run.rounds["frames"]) > 1:
        gain += _unsteady_gain(run)
    rest = [*_clipping(run)] or [*_unexplained_error(run, explained=bool(gain))]
    return gain + rest or [*_unsteady_gain(run)]


def _learning(run: Evidence) -> Iterator[Finding]:
    if not _has_diverged(run):
        return
    loss, learning = run.measured("train_loss"), run.experiment.learning
    remedy = f"Lower `learning.learning_rate`, which is {learning.learning_rate:g}."
    if _noise_db(run) > _NOISY_DB:
        remedy = "Deal with the noise first. A lower `learning.learning_rate` also tames it."
    yield Finding(
        "diverged",
        Level.FAULT,
        "Training diverged",
        f"The loss began at {loss[0]:.3g}, rose to {loss[loss.argmin() :].max():.3g}"
        f" and ended at {loss[-1]:.3g}.",
        remedy,
        "learning",
    )


def _has_diverged(run: Evidence) -> bool:
    loss = run.measured("train_loss")
    if len(loss) < 2:
        return False
    never_came_back = loss.max() > 2 * loss[0] and loss[-1] > 0.9 * loss[0]
    gave_back_half = loss[-3:].min() > max(1.2 * loss.min(), (loss[0] + loss.min()) / 2)
    return bool(never_came_back or gave_back_half)


def _stall(run: Evidence) -> Iterator[Finding]:
    loss = run.measured("train_loss")
    if run.last_round >= _ROUNDS_TO_JUDGE and len(loss) > 1 and loss[-1] > 0.98 * loss[0]:
        yield Finding(
            "stalled",
            Level.FAULT,
            "The model hardly learnt",
            f"The loss went from {loss[0]:.3g} to {loss[-1]:.3g} in {run.last_round:,} rounds.",
            "Try another `learning.learning_rate`. If `learning.scheme` = fedavg does no better, "
            "the cause is in the model or the data, and not in the air.",
            "learning",
        )


def _noise_db(run: Evidence) -> float:
    return median(run.rounds["nmse_db" if run.is_fast else "noise_nmse_db"])


def _noise(run: Evidence) -> Iterator[Finding]:
    if not (level_db := _noise_db(run)) > _NOISY_DB:
        return
    harms = level_db > _SWAMPED_DB or _has_diverged(run)
    evidence = f"In a typical round, noise was {level_db:.0f} dB stronger than the sum."
    if np.isfinite(run.snr_db).any():
        weakest = np.nanargmin(run.snr_db)
        evidence += f" The weakest link, device {weakest}, has an SNR of "
        evidence += f"{run.snr_db[weakest]:.0f} dB, and all others turn down to match it."
    if not harms:
        evidence += " Noise has no bias, so training may still be fine: compare with FedAvg."
    remedy = f"Raise {_snr_key(run)}."
    if run.experiment.power.threshold != "optimal":
        remedy += " `power.threshold` = optimal keeps power from going into deep fades."
    level = Level.FAULT if harms else Level.CAUTION
    yield Finding("noise", level, "Noise swamps the sum", evidence, remedy, "sum")


def _snr_key(run: Evidence) -> str:
    channel = run.experiment.channel
    if run.experiment.radio.is_real:
        return "`radio.tx_gain_db` or `radio.rx_gain_db`, or take out attenuation"
    by_distance = channel.snr_db is None and (channel.distances_m or channel.span_m)
    return "`power.limit_w`" if by_distance else "`channel.snr_db`"


def _weak_pilots(run: Evidence) -> Iterator[Finding]:
    experiment, error = run.experiment, run.error_db
    limits_w, pilot_w = experiment.setup().limits_w, experiment.power.pilot_w
    at_ceiling = experiment.radio.has_converters and pilot_w >= limits_w.max()
    pilot_snr_db = run.snr_db + to_db((limits_w.max() if at_ceiling else pilot_w) / limits_w)
    if run.is_fast or np.isnan(pilot_snr_db).all():
        return
    weakest = np.nanargmin(pilot_snr_db)
    leads = error["csi"] > max(error["noise"] + 3, -25) and pilot_snr_db[weakest] < 15
    if not (leads or pilot_snr_db[weakest] < 0):
        return
    share = run.by_device("sent_share")[weakest]
    evidence = f"Device {weakest}'s pilots arrive at an SNR of {pilot_snr_db[weakest]:.0f} dB."
    if np.isfinite(error["csi"]):
        evidence += f" CSI error adds an NMSE of {error['csi']:.0f} dB."
    yield Finding(
        "pilots",
        Level.FAULT if share < _STARVED_SHARE else Level.CAUTION,
        "The pilots are too weak to measure the channel",
        f"{evidence} Poor CSI also forces a high threshold: the device sent {share:.0%} of its "
        "entries.",
        f"Raise {_snr_key(run)}." if at_ceiling else f"Raise `power.pilot_w` from {pilot_w:g} W.",
        "sum",
    )


def _masking(run: Evidence) -> Iterator[Finding]:
    experiment, sent = run.experiment, mean(run.rounds["sent_share"])
    scheme, is_fixed = experiment.learning.scheme, experiment.power.threshold != "optimal"
    lower = "lower `power.threshold`" if is_fixed else f"raise {_snr_key(run)}"
    never = _never_sent_share(run)
    if never > 0.02:
        yield Finding(
            "static",
            Level.FAULT,
            "The same entries are masked in every round",
            f"The channel does not change and nothing is interleaved, so {never:.0%} of a device's "
            "entries never leave it. No memory can make up for that.",
            "Set `waveform.interleave` = true.",
            "devices" if run.is_fast else "channel",
        )
    masked = 1 - run.by_device("sent_share")
    lost = {"ota": mean(masked), "ota-smem": mean(masked**2)}.get(scheme, 0)
    if lost > _LOST_SHARE:
        keeps = "forgets them" if scheme == "ota" else "keeps them for just one round"
        yield Finding(
            "truncation",
            Level.FAULT,
            "Truncation throws away much of each update",
            f"The masks hold back {1 - sent:.0%} of the entries, and {scheme} {keeps}.",
            f"Set `learning.scheme` = airfl-mem, which sends them later, or {lower}.",
            "devices",
        )
    elif sent < _STARVED_SHARE and is_fixed:
        yield Finding(
            "starved",
            Level.FAULT,
            "Hardly anything is sent",
            f"The masks let {sent:.1%} of the entries through, so updates grow stale in memory.",
            "Lower `power.threshold`, or set it to optimal.",
            "devices",
        )


def _never_sent_share(run: Evidence) -> float:
    """Beyond what chance would leave unsent in a short run."""
    if run.experiment.waveform.interleave:
        return 0.0
    if run.is_fast:
        sent = mean(run.rounds["sent_share"])
        return 1 - sent if run.experiment.channel.fading == "static" and sent > 0 else 0.0
    mask, took_part = run.traced("mask").astype(bool), np.isfinite(run.traced("csi")[..., 0])
    if len(mask) < 3 or len(mask) != len(took_part):
        return 0.0
    by_chance = (1 - run.by_device("sent_share")) ** took_part.sum(axis=0)
    return mean(1 - mask.any(axis=0).mean(axis=1) - by_chance)


def _gains(run: Evidence) -> Array:
    """The measured g, unless its departure from 1 is no more than weak pilots would cause."""
    gains = run.traced("gain").ravel()
    is_noise = run.error_db["phase"] < run.error_db["csi"] + 5
    return gains[:0] if is_noise else gains[np.isfinite(gains)]


def _undelivered(run: Evidence, code: str, headline: str, evidence: str, remedy: str) -> Finding:
    """Delivery feedback turns a lost update into a late one."""
    learning = run.experiment.learning
    if learning.delivery_feedback and learning.scheme != "ota":
        evidence += " Delivery feedback kept what did not arrive, so it came late."
        return Finding(code, Level.CAUTION, headline, evidence, remedy, "sum")
    evidence += " The devices took it for delivered, so that part of each update is lost."
    remedy += " With airfl-mem, `learning.delivery_feedback` = true sends it again."
    return Finding(code, Level.FAULT, headline, evidence, remedy, "sum")


def _missing_bursts(run: Evidence) -> Iterator[Finding]:
    if run.is_fast:
        share = run.experiment.channel.burst_loss * (run.last_round > 0)
        evidence = f"The emulated air drops {share:.0%} of the bursts."
    else:
        share = mean(np.abs(_gains(run)) < _MISSING_GAIN)
        evidence = f"The check pilots found nothing of {share:.0%} of the updates."
    if share > _MISSING_SHARE:
        remedy = "Check the cables and the events, and raise `radio.latency_s` if bursts are late."
        if run.experiment.channel.burst_loss and not run.experiment.radio.is_real:
            remedy = "Lower `channel.burst_loss`."
        yield _undelivered(run, "missing", "Bursts went missing", evidence, remedy)


def _phase_error(run: Evidence) -> Iterator[Finding]:
    radio, channel = run.experiment.radio, run.experiment.channel
    if run.is_fast:
        phase_rad = channel.phase_error_rad * (run.last_round > 0)
        evidence = f"The emulated air turns each burst by {phase_rad:g} rad rms."
    else:
        gains = _gains(run)
        phase_rad = np.sqrt(mean(np.angle(gains[np.abs(gains) >= _MISSING_GAIN]) ** 2))
        evidence = f"Between sounding and sum, the phase moved by {phase_rad:.2f} rad rms."
    if not phase_rad > _PHASE_RAD:
        return
    if channel.phase_error_rad and not radio.is_real:
        remedy = "Lower `channel.phase_error_rad`."
    else:
        remedy = _coherence_remedy(run)
    yield _undelivered(run, "phase", "The devices arrive out of phase", evidence, remedy)


def _coherence_remedy(run: Evidence) -> str:
    radio, channel = run.experiment.radio, run.experiment.channel
    keys = ("burst_loss", "phase_error_rad", "csi_error")
    if not radio.is_real:
        if causes := [key for key in keys if getattr(channel, key)]:
            return "Lower " + " or ".join(f"`channel.{key}`" for key in causes) + "."
        if channel.faults:
            return "Remove `channel.faults`."
        if channel.saturation_db is not None:
            return "Raise `channel.saturation_db`."
    if radio.is_free and not radio.tracking:
        return "Set `radio.tracking` = true."
    if radio.is_free:
        return "Lower `radio.latency_s` or `waveform.carrier_hz`, or share a reference clock."
    return (
        "Check that every radio is locked to the reference, that nothing moves and that the band "
        "is quiet. A lower `waveform.frame_symbols` sounds more often."
    )


def _unsteady_gain(run: Evidence) -> Iterator[Finding]:
    """A round's gain is a mean over its frames, which hides what struck only some of them."""
    incoherence = mean(run.rounds["incoherence"])
    if incoherence > _INCOHERENCE and _gains(run).size:
        yield _undelivered(
            run,
            "incoherent",
            "The devices do not arrive as they were sounded",
            f"The mean |1 - g|² of their gains is {incoherence:.2f}, from frames that were missing "
            "or out of phase.",
            _coherence_remedy(run),
        )


def _clipping(run: Evidence) -> Iterator[Finding]:
    samples = median(run.rounds["airtime_s"]) * run.experiment.waveform.sample_rate_hz
    shares = np.nan_to_num(run.by_device("clipped") / samples)
    if shares.max() > 1e-3:
        yield Finding(
            "clipping",
            Level.FAULT if shares.max() > 0.05 else Level.CAUTION,
            "A DAC clips",
            f"Device {shares.argmax()} clipped {shares.max():.1%} of its samples.",
            "Raise `radio.backoff_db`, and `radio.tx_gain_db` by as much.",
            "devices",
        )


def _unexplained_error(run: Evidence, explained: bool) -> Iterator[Finding]:
    """Noise, CSI and one gain per device are all that the prediction knows. The rest is this."""
    experiment, rounds = run.experiment, run.rounds
    channel, is_real = experiment.channel, experiment.radio.is_real
    if run.is_fast:
        if channel.csi_error >= 0.05 and run.last_round:
            evidence = f"The emulated CSI has an error of variance {channel.csi_error:g}."
            remedy = "Lower `channel.csi_error`, or raise `power.threshold`."
            yield Finding("stale", Level.CAUTION, "The CSI is wrong", evidence, remedy, "sum")
        return
    gap_db = median(rounds["nmse_db"] - rounds["predicted_nmse_db"])
    rest = median(from_db(rounds["nmse_db"]) - from_db(rounds["predicted_nmse_db"]))
    if explained or not (gap_db > 1.5 and rest > 0.01):
        return
    level = Level.FAULT if rest > 0.05 else Level.CAUTION
    evidence = f"The NMSE is {gap_db:.1f} dB above what noise, CSI error and phase explain."
    # An amplifier changes a gain's size and leaves its phase. A changing channel moves both alike.
    gains = run.traced("gain")
    gains = gains[np.abs(gains) >= _MISSING_GAIN]
    if mean((np.abs(gains) - 1) ** 2) > 3 * mean(np.angle(gains) ** 2):
        headline, code = "An amplifier distorts the bursts", "distortion"
        evidence += " The gains vary in size and hardly in phase, as when an amplifier saturates."
        remedy = "Lower `radio.tx_gain_db`, or raise `radio.backoff_db`."
        if channel.saturation_db is not None and not is_real:
            remedy = (
                "Raise `channel.saturation_db` towards the bursts' peak-to-average ratio, "
                f"{median(run.traced('papr_db')):.0f} dB. Pilots above `power.limit_w` need more."
            )
    else:
        headline, code = "The sum holds error that the pilots do not see", "unexplained"
        evidence += " The channel changed after it was sounded, or something interferes."
        remedy = _coherence_remedy(run)
    yield Finding(code, level, headline, evidence, remedy, "sum")


def _rejections(run: Evidence) -> Iterator[Finding]:
    rejected = run.measured("rejected")
    accepted = run.measured("frames").sum() or len(rejected)
    if rejected.sum() >= max(2, 0.1 * accepted):
        yield Finding(
            "rejected",
            Level.CAUTION,
            "Frames had to be sent again",
            f"{rejected.sum():,.0f} attempts were rejected, and {accepted:,.0f} accepted. The "
            "events give each one's cause.",
            _coherence_remedy(run),
            "events",
        )


def _absences(run: Evidence) -> Iterator[Finding]:
    shares = np.nan_to_num(run.by_device("absent"))
    if count := np.count_nonzero(shares):
        others = f", and {count - 1} more at times" * (count > 1)
        yield Finding(
            "absent",
            Level.FAULT if shares.max() > 0.5 else Level.CAUTION,
            "Devices were left out",
            f"Device {shares.argmax()} was missing from {shares.max():.1%} of the rounds{others}. "
            "The events give the cause.",
            "Mend the device, or raise `network.timeout_s` if it is only slow.",
            "events",
        )


def _early_end(run: Evidence) -> Iterator[Finding]:
    reached = f"It has {run.last_round:,} of its {run.experiment.learning.rounds:,} rounds."
    if run.has_failed:
        remedy = "Mend the cause that it printed."
        remedy += " With the same experiment, `--resume` goes on." * (not _has_diverged(run))
        yield Finding("failed", Level.FAULT, "The run ended in an error", reached, remedy, "events")
    elif not run.is_finished:
        remedy = "If it is not still running, go on with `--resume`."
        yield Finding(
            "unfinished", Level.NOTE, "The run is not finished", reached, remedy, "learning"
        )
