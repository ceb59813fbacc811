"""The paper's figures and claims, from one sweep."""

from airfl.studies.reproduction.claims import Claim
from airfl.studies.reproduction.study import reproduce

__all__ = ["Claim", "reproduce"]
