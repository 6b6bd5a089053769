"""All settings, in sections named `section.setting`.

They stand here, and not beside their methods, because every method is built from the whole `Settings`, and
because `rcscme --help` reads them without waiting for NumPy. A step is handed its section, which enters its
cache key whole: a new field in a released section would change that key.
"""

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from rcscme.errors import InputError, unknown_name
from rcscme.settings.schema import format_value, parse_value, setting

FORMATS = ("wav", "flac")


# How a recording goes in and comes out, whatever the method.


@dataclass(frozen=True)
class InputSettings:
    channels: tuple[int, ...] | None = setting(None, "Channels to use, from 0; auto is all", within=(0, 1023))

    def __post_init__(self) -> None:
        if self.channels is None:
            return
        given = f"--channels (input.channels) is {format_value(self.channels)}"
        if len(set(self.channels)) < len(self.channels):
            raise InputError(f"{given}, which names a channel twice. Name each one once.")
        if len(self.channels) < 2:
            raise InputError(
                f"{given}, but at least 2 channels are needed. List their numbers from 0, such as 0,1,2."
            )


@dataclass(frozen=True)
class BlockSettings:
    length_s: float = setting(16.0, "Longest stretch enhanced in one piece", unit="s", within=(4, 600))
    overlap_s: float = setting(2.0, "Cross-fade between blocks", unit="s", within=(0.1, 60))
    context_s: float = setting(3.0, "Audio used on each side of a segment", unit="s", within=(0, 60))

    def __post_init__(self) -> None:
        if self.overlap_s > self.length_s / 2:
            raise InputError(
                f"blocks.overlap_s ({self.overlap_s:g}) must be at most half of blocks.length_s "
                f"({self.length_s:g}). Set both."
            )


@dataclass(frozen=True)
class AudioSettings:
    reference_channel: int | None = setting(
        None, "Channel at which the talker is heard; auto is the first in use", within=(0, 1023)
    )
    all_channels: bool = setting(False, "Give the talker at every microphone")


@dataclass(frozen=True)
class OutputSettings:
    format: str = setting("wav", "File format", choices=FORMATS)
    encoding: str = setting(
        "auto", "Sample format; auto follows the input", choices=("auto", "pcm16", "pcm24", "float")
    )


@dataclass(frozen=True)
class MicrophoneSettings:
    align: bool = setting(True, "Correct offsets, clock drift and slips between recording devices")
    several_devices: bool = setting(
        False, "Correct a likely clock even if a moving talker or noise could explain it"
    )
    drop_processed: bool = setting(True, "Leave out a channel that the device has already denoised")
    pass_mono: bool = setting(False, "Pass a mono recording on unenhanced instead of refusing it")


@dataclass(frozen=True)
class DefenceSettings:
    enabled: bool = setting(
        True, "Judge each block against the microphone, and try again if the talker is lost"
    )


# The paper's stages. The defaults are the paper's constants.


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


@dataclass(frozen=True)
class TraceSettings:
    enabled: bool = setting(False, "Store ILRMA's cost and the EM's log-likelihood for every iteration")


# The steps that rcscme-plus adds.


@dataclass(frozen=True)
class ResolutionSettings:
    enabled: bool = setting(True, "Run the paper's chain with further windows, and average the results")
    windows_ms: tuple[float, ...] = setting((256.0,), "Those windows", unit="ms", within=(4, 1024))


@dataclass(frozen=True)
class GateSettings:
    enabled: bool = setting(True, "Turn down what does not come and go with the talker")
    lowest_hz: float = setting(60.0, "Lowest frequency of the voice", unit="Hz", within=(0, 500))


@dataclass(frozen=True)
class RefineSettings:
    enabled: bool = setting(True, "Add an MVDR beamformer and a postfilter, guided by the first estimate")
    window_ms: float = setting(512.0, "Longest frame of that beamformer", unit="ms", within=(32, 2048))


@dataclass(frozen=True)
class RestoreSettings:
    enabled: bool = setting(True, "Keep the talker's reverberation; false gives a drier output")


# Dereverberation, rcscme-wpe, and recordings whose talkers' turns are given.


@dataclass(frozen=True)
class WpeSettings:
    enabled: bool = setting(False, "Remove late reverberation by WPE before the method runs")
    taps: int | None = setting(
        None, "Earlier frames that predict the echo; auto follows the number of channels", within=(1, 32)
    )
    delay: int = setting(2, "Frames between a frame and the latest one that predicts it", within=(1, 16))
    iterations: int = setting(3, "Iterations of WPE", within=(1, 100))


@dataclass(frozen=True)
class WpdSettings:
    windows_ms: tuple[float, ...] = setting(
        (64.0, 48.0), "Frame length of each round of the WPD beamformer", unit="ms", within=(16, 256)
    )
    gain_floor: float = setting(
        0.35, "Least gain of the postfilter; 1 leaves the linear filter's output", within=(0, 1)
    )


@dataclass(frozen=True)
class TurnSettings:
    stretch_s: float = setting(16.0, "Step of the grid on which turns share work", unit="s", within=(8, 120))
    context_s: float = setting(5.0, "Audio used on each side of a chunk", unit="s", within=(3, 60))
    wpe_iterations: int = setting(2, "Iterations of WPE on a chunk, with wpe.enabled", within=(1, 100))
    iterations: int = setting(5, "Iterations of the mixture model's EM", within=(1, 1000))
    least_gain: float = setting(0.2, "Floor of the mask after the beamformer; 1 is no mask", within=(0, 1))


# The methods that the paper compares with.


@dataclass(frozen=True)
class BssaSettings:
    oversubtraction: float = setting(1.4, "Multiple of the noise power that is subtracted", within=(0, 100))
    floor: float = setting(0.0, "Gain where the noise exceeds the mixture", within=(0, 1))


@dataclass(frozen=True)
class MwfSettings:
    smoothing: float = setting(0.9, "Weight of the last frame in the a priori SNR", within=(0, 0.999))
    floor: float = setting(0.1, "Smallest Wiener gain", within=(0, 1))


@dataclass(frozen=True)
class FullRankSettings:
    iterations: int = setting(200, "Iterations of the full-rank model", within=(0, 10_000))
    epsilon: float = setting(1e-5, "Full-rank part of a covariance handed over by ILRMA", within=(1e-10, 1))


@dataclass(frozen=True)
class Settings:
    """Every section of settings.

    >>> Settings().updated({"em.iterations": "20", "stft": {"window": "hann"}}).em.iterations
    20
    """

    input: InputSettings = field(default_factory=InputSettings)
    blocks: BlockSettings = field(default_factory=BlockSettings)
    stft: StftSettings = field(default_factory=StftSettings)
    ilrma: IlrmaSettings = field(default_factory=IlrmaSettings)
    scm: ScmSettings = field(default_factory=ScmSettings)
    em: EmSettings = field(default_factory=EmSettings)
    audio: AudioSettings = field(default_factory=AudioSettings)
    output: OutputSettings = field(default_factory=OutputSettings)
    microphones: MicrophoneSettings = field(default_factory=MicrophoneSettings)
    defence: DefenceSettings = field(default_factory=DefenceSettings)
    trace: TraceSettings = field(default_factory=TraceSettings)
    resolutions: ResolutionSettings = field(default_factory=ResolutionSettings)
    gate: GateSettings = field(default_factory=GateSettings)
    refine: RefineSettings = field(default_factory=RefineSettings)
    restore: RestoreSettings = field(default_factory=RestoreSettings)
    wpe: WpeSettings = field(default_factory=WpeSettings)
    wpd: WpdSettings = field(default_factory=WpdSettings)
    turns: TurnSettings = field(default_factory=TurnSettings)
    bssa: BssaSettings = field(default_factory=BssaSettings)
    mwf: MwfSettings = field(default_factory=MwfSettings)
    mnmf: FullRankSettings = field(default_factory=FullRankSettings)

    def entries(self) -> Iterator[tuple[str, dataclasses.Field, Any]]:
        """Yield each setting's dotted name, declaration and value."""
        for section in dataclasses.fields(self):
            values = getattr(self, section.name)
            for entry in dataclasses.fields(values):
                yield f"{section.name}.{entry.name}", entry, getattr(values, entry.name)

    def updated(self, changes: Mapping[str, Any]) -> "Settings":
        """Return a copy with checked changes, given by dotted name or as nested mappings."""
        declared = {name: entry for name, entry, _ in self.entries()}
        by_section: dict[str, dict[str, Any]] = {}
        for name, value in flatten(changes).items():
            if name not in declared:
                raise unknown_name("setting", name, declared)
            entry = declared[name]
            parsed = parse_value(name, value, entry.type, entry.metadata["rule"])
            by_section.setdefault(name.partition(".")[0], {})[entry.name] = parsed
        sections = {name: dataclasses.replace(getattr(self, name), **new) for name, new in by_section.items()}
        return dataclasses.replace(self, **sections)


def flatten(changes: Mapping[str, Any]) -> dict[str, Any]:
    """Put the values of nested mappings, as TOML gives them, under dotted names."""
    flat: dict[str, Any] = {}
    for name, value in changes.items():
        if isinstance(value, Mapping):
            flat |= {f"{name}.{inner}": item for inner, item in flatten(value).items()}
        else:
            flat[str(name)] = value
    return flat
