"""Settings for recordings whose talkers' turns are given."""

from dataclasses import dataclass, field

from rcscme.settings.schema import setting


@dataclass(frozen=True)
class TurnSettings:
    stretch_s: float = setting(16.0, "Step of the grid on which turns share work", unit="s", within=(8, 120))
    context_s: float = setting(5.0, "Audio used on each side of a chunk", unit="s", within=(3, 60))
    wpe_iterations: int = setting(2, "Iterations of WPE on a chunk, with wpe.enabled", within=(1, 100))
    iterations: int = setting(5, "Iterations of the mixture model's EM", within=(1, 1000))
    least_gain: float = setting(0.2, "Floor of the mask after the beamformer; 1 is no mask", within=(0, 1))


@dataclass(frozen=True)
class MeetingSections:
    turns: TurnSettings = field(default_factory=TurnSettings)
