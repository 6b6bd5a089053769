"""Settings of the steps that rcscme-plus adds to the paper's."""

from dataclasses import dataclass, field

from rcscme.settings.schema import setting


@dataclass(frozen=True)
class ResolutionSettings:
    enabled: bool = setting(True, "Run the paper's chain with longer windows too, and average")


@dataclass(frozen=True)
class RefineSettings:
    enabled: bool = setting(True, "Estimate the spatial model again, guided by the first estimate")


@dataclass(frozen=True)
class RestoreSettings:
    enabled: bool = setting(True, "Hand back the talker's reverberation; off gives a drier output")


@dataclass(frozen=True)
class PlusSections:
    resolutions: ResolutionSettings = field(default_factory=ResolutionSettings)
    refine: RefineSettings = field(default_factory=RefineSettings)
    restore: RestoreSettings = field(default_factory=RestoreSettings)
