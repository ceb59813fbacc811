"""Emulated Plutos: iiod servers on loopback, joined to the emulated air."""

from flowgraphs.channel.bench.bench import Bench

__all__ = ["Bench"]
