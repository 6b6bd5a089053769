"""Earlier names of what is in tasks/scoring.py."""

from rcscme.tasks.scoring import HASHED_AT_ONCE, STAGE, Channel
from rcscme.tasks.scoring import CachedScorers as Judging

__all__ = ["HASHED_AT_ONCE", "STAGE", "Channel", "Judging"]
