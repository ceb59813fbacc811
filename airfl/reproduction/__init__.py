"""The paper's figures and claims, from one sweep."""

from airfl.reproduction.claims import Claim
from airfl.reproduction.study import reproduce

__all__ = ["Claim", "reproduce"]
