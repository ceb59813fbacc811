"""The paper's figures and claims, from one sweep.

Start with `study`. `plan` lists the trials, `figures` draws them, and `claims` judges them.
`floors` is the setting in which the baselines have error floors.
"""

from airfl.studies.reproduction.claims import Claim
from airfl.studies.reproduction.study import reproduce

__all__ = ["Claim", "reproduce"]
