"""Settings of the steps that rcscme-plus adds to the paper's."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PlusSections:
    pass
