"""Settings of the paper's stages. The defaults are the paper's constants."""

from dataclasses import dataclass

from rcscme.errors import InputError
from rcscme.settings.schema import setting


@dataclass(frozen=True)
class StftSettings:
    window_ms: float = setting(64.0, "Length of a frame", unit="ms", within=(4, 1024))
    shift_ms: float = setting(32.0, "Step between frames", unit="ms", within=(1, 512))
    window: str = setting("hamming", "Shape of the window", choices=("hamming", "hann"))

    def __post_init__(self) -> None:
        if self.shift_ms > self.window_ms / 2:
            raise InputError(
                f"stft.shift_ms ({self.shift_ms:g}) must be at most half of stft.window_ms "
                f"({self.window_ms:g}). Set both."
            )


@dataclass(frozen=True)
class IlrmaSettings:
    model: str = setting("ilrma", "Rank-1 method that finds the demixing", choices=("ilrma", "auxiva"))
    bases: int = setting(10, "NMF bases for each output", within=(1, 100))
    iterations: int = setting(50, "Iterations of the demixing", within=(1, 10_000))
    seed: int = setting(0, "Seed of the random start", within=(0, 2**32 - 1))


@dataclass(frozen=True)
class ScmSettings:
    rule: str = setting("kurtosis", "How the talker's output is picked", choices=("kurtosis", "sparsity"))
    target: int | None = setting(None, "The talker's output, from 0, given by hand", within=(0, 15))


@dataclass(frozen=True)
class EmSettings:
    basis: str = setting("learned", "The missing basis of the noise covariance", choices=("learned", "fixed"))
    iterations: int = setting(10, "Iterations of the EM", within=(0, 10_000))
    alpha: float = setting(0.1, "Shape of the prior on the talker's variance", within=(1e-6, 1000))
    beta: float = setting(1e-16, "Scale of that prior, for input at unit power", within=(1e-30, 1000))
