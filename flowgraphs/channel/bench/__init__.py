"""Emulated Plutos: iiod servers on loopback, joined to the emulated air."""

from flowgraphs.channel.bench.bench import Bench, check_faults

__all__ = ["Bench", "check_faults"]
