"""Settings of the methods that the paper compares with."""

from dataclasses import dataclass


@dataclass(frozen=True)
class RivalSections:
    pass
