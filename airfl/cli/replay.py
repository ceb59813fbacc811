"""``airfl replay``."""

from pathlib import Path
from typing import Annotated

import typer

_FORMAT_VERSION = 1


def replay(
    recording: Annotated[
        Path,
        typer.Argument(
            metavar="RECORDING", help="Such as RUN/captures/round-1.sigmf-meta.", show_default=False
        ),
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A new .npz, for `estimate`.")
    ] = None,
) -> None:
    """Run the receiver on a recorded round, and compare its estimate with the run's."""
    import numpy as np

    from airfl.launching.backends import require_gnuradio
    from airfl_core.errors import InputError, RunError
    from airfl_core.files import atomic, writing
    from flowgraphs import recording as sigmf

    out = out and out.expanduser()
    if out and out.exists():
        raise InputError(f"{out} exists, and airfl never overwrites. Choose another --out.")
    require_gnuradio()
    result = sigmf.replay(recording.expanduser())
    header, frames = result.header, len(result.header.sqrt_rho)
    print(
        f"Round {header.round}{' (emulated)' * header.emulated}: K = {len(header.devices)}, "
        f"d = {header.entries:,}, {frames} frame{'s' * (frames > 1)}."
    )
    if out:
        with writing(out):
            out.parent.mkdir(parents=True, exist_ok=True)
        with atomic(out) as file:
            np.savez(
                file, estimate=result.estimate, round=header.round, format_version=_FORMAT_VERSION
            )
        print(f"Wrote {out}")
    if result.is_exact:
        print("The estimate is the run's, bit for bit.")
    elif result.is_close:
        print(
            "The estimate is not the run's bit for bit, but its first entries agree to rounding, "
            "as they do when another host's FFT rounds differently."
        )
    else:
        raise RunError(
            "The estimate differs from the run's. Unless you changed the recording on purpose, "
            "replay it with the airfl and NumPy versions in the run's summary.json."
        )
