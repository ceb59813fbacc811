"""Emulated Plutos: iiod servers on loopback, joined to the emulated air.

Start with `bench`, which keeps the time. Each `unit` is one Pluto, and `iiod` is its protocol.
"""

from flowgraphs.channel.bench.bench import Bench

__all__ = ["Bench"]
