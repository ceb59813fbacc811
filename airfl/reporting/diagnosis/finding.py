"""One thing that a report has to say about a run."""

from enum import IntEnum
from typing import NamedTuple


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
