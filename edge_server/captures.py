"""Keeps the received samples of the rounds in ``record.captures``."""

from pathlib import Path

from airfl_core.files import writing
from airfl_link.setup import Setup
from airfl_link.sounder import Capture
from edge_server.uplink import Sum
from flowgraphs.recording import Header, Stretch, write_recording

CAPTURES = "captures"


def record_round(folder: Path, setup: Setup, result: Sum) -> None:
    """A round that is done again replaces its own recording. Rejected attempts are not kept."""
    if result.round not in setup.record.captures:
        return
    layout, radio = result.layout, setup.radio
    header = Header(
        emulated=not radio.is_real,
        round=result.round,
        devices=tuple(result.devices),
        waveform=layout.waveform,
        seed=layout.seed,
        entries=layout.entries,
        segments=layout.segments,
        check_symbols=layout.check_symbols,
        sounding_symbols=len(result.frames[0].sounding.cells),
        sqrt_rho=tuple(frame.sqrt_rho for frame in result.frames),
        **Header.witness(result.estimate),
    )
    frames = [(_stretch(frame.sounding), _stretch(frame.burst)) for frame in result.frames]
    hardware = f"{radio.backend} ({'real' if radio.is_real else 'emulated'}), {radio.clock} clock"
    with writing(folder / CAPTURES):
        (folder / CAPTURES).mkdir(exist_ok=True)
    write_recording(folder / CAPTURES / f"round-{result.round}", header, frames, hardware)


def _stretch(capture: Capture) -> Stretch:
    return Stretch(capture.start_sample, capture.samples)
