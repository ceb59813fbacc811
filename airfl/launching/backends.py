"""What each kind of backend needs before it starts."""

import io
import sys
from contextlib import redirect_stderr
from typing import Any

import numpy as np

from airfl.experiment import Experiment
from airfl_core.errors import InputError


def fast_channel(experiment: Experiment) -> dict[str, Any]:
    """The keywords of `fl.uplink.Uplink`."""
    channel, waveform = experiment.channel, experiment.waveform
    return {
        "seed": experiment.seed,
        "packing": waveform.packing,
        "interleave": waveform.interleave,
        "fading": channel.fading,
        "rician_k": channel.rician_k,
        "csi_error": channel.csi_error,
        "phase_error_rad": channel.phase_error_rad,
        "burst_loss": channel.burst_loss,
    }


def require_gnuradio() -> None:
    """Import GNU Radio, or say why that fails and what to do."""
    complaint = io.StringIO()
    try:
        with redirect_stderr(complaint):  # NumPy prints a page and a traceback of its own
            from gnuradio import blocks, gr  # noqa: F401
    except (ImportError, AttributeError, SystemError) as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "gnuradio":
            cause = (
                f"{sys.executable} cannot find it. In a checkout, run `make setup`. Otherwise "
                "install GNU Radio 3.10 (apt install gnuradio, or radioconda), and install airfl "
                "in a venv made by its Python with --system-site-packages"
            )
        elif not np.__version__.startswith("1.") and any(
            sign in f"{error} {complaint.getvalue()}".lower() for sign in ("numpy", "_array_api")
        ):
            cause = f"it was built for NumPy 1, not {np.__version__}. Run `pip install 'numpy<2'`"
        else:
            cause = f"importing it failed ({error}). Install it again"
        raise InputError(
            f'The radio backends need GNU Radio, and {cause}. radio.backend = "fast" needs none.'
        ) from error
