"""Many runs of one experiment: a grid of trials, on this host's cores or on a Dask cluster."""

from airfl.studies.sweeping.study import Sweep, sweep

__all__ = ["Sweep", "sweep"]
