"""Schemes against each other, each at its own best learning rate.

Start with `study`. `entrants` reads the schemes, `tuning` finds their rates, `standings` says what
the seeds support, and `figures` and `page` show it.
"""

from airfl.studies.comparison.study import Comparison, compare

__all__ = ["Comparison", "compare"]
