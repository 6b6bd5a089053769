"""How the pages name, print and chart each score and blind estimate."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from rcscme.metrics.intervals import Interval


@dataclass(frozen=True)
class Measure:
    name: str  # its column in results.csv, if it has one
    label: str
    unit: str
    decimals: int
    lower_is_better: bool = False

    @property
    def title(self) -> str:
        return self.label[0].upper() + self.label[1:] + (f" ({self.unit})" if self.unit else "")

    @property
    def is_change(self) -> bool:
        """Whether it is the output's score minus the microphone's."""
        return self.name.endswith(("_improvement", "_change"))

    def format(self, value: float) -> str:
        return f"{value:{'+' * self.is_change}z.{self.decimals}f}"

    def with_unit(self, value: float) -> str:
        return f"{self.format(value)} {self.unit}".strip()

    def gain(self, value: float) -> float:
        """Turn a score or a difference so that higher is better."""
        return -value if self.lower_is_better else value

    def verdict(self, difference: Interval) -> str:
        """Call a difference better or worse where its interval excludes zero, and otherwise unclear."""
        if not difference.excludes_zero:
            return "unclear"
        return "better" if self.gain(difference.mean) > 0 else "worse"


def _with_input(score: Measure, step: str) -> tuple[Measure, ...]:
    style = score.decimals, score.lower_is_better
    return (
        Measure(f"{score.name}_change", f"{score.label} change", step, *style),
        Measure(f"input_{score.name}", f"input {score.label}", score.unit, *style),
        score,
    )


# In the order of the table's columns. `cer` is the column `wer` of the rows that count characters.
SCORES = (
    *_with_input(Measure("wer", "WER", "%", 1, lower_is_better=True), "points"),
    *_with_input(Measure("cer", "CER", "%", 1, lower_is_better=True), "points"),
    *_with_input(Measure("dnsmos", "DNSMOS", "", 2), ""),
    Measure("sdr_improvement", "SDR improvement", "dB", 1),
    Measure("sdr", "SDR", "dB", 1),
    Measure("sir", "SIR", "dB", 1),
    Measure("sar", "SAR", "dB", 1),
    Measure("si_sdr_improvement", "SI-SDR improvement", "dB", 1),
    Measure("si_sdr", "SI-SDR", "dB", 1),
    Measure("stoi_improvement", "STOI improvement", "", 3),
    Measure("stoi", "STOI", "", 3),
)
BLIND = (Measure("confidence", "confidence", "", 2), Measure("estimated_snr", "estimated input SNR", "dB", 1))
LENGTH = Measure("seconds", "length", "s", 1)
MEASURES = {measure.name: measure for measure in (*SCORES, *BLIND, LENGTH)}


def change_of(score: Measure) -> Measure:
    """Return the measure of a score's change from the microphone."""
    return MEASURES.get(f"{score.name}_change") or MEASURES[f"{score.name}_improvement"]


@dataclass(frozen=True)
class Histogram:
    measure: Measure
    edges: list[str]
    counts: list[int]
    harmful: list[bool]  # for each bin, whether its recordings were made worse
    mean: float
    median: float
    worst: float


def histogram(measure: Measure, values: np.ndarray) -> Histogram:
    """Count the values in bins with round edges. No change at all is counted on the harmless side of zero."""
    values = values[~np.isnan(values)]
    bins = int(np.clip(2 * math.sqrt(len(values)), 6, 30))
    width = _round_up(max(np.ptp(values) / bins, 10.0**-measure.decimals))
    steps = np.round(values / width, 9)  # rounded, so that 0.3 / 0.1 falls in bin 3
    closed_above = measure.is_change and measure.lower_is_better
    places = (np.ceil(steps) - 1 if closed_above else np.floor(steps)).astype(int)
    first, last = int(places.min()), int(places.max())
    return Histogram(
        measure,
        [f"{place * width:g}" for place in range(first, last + 2)],
        np.bincount(places - first).tolist(),
        [measure.is_change and measure.gain(place + 0.5) < 0 for place in range(first, last + 1)],
        float(values.mean()),
        float(np.median(values)),
        float(values.max() if measure.lower_is_better else values.min()),
    )


@dataclass(frozen=True)
class Axis:
    """A chart's axis with round ticks."""

    ticks: list[float]

    @classmethod
    def holding(cls, values: Iterable[float], steps: int = 4) -> "Axis":
        listed = list(values)
        low, high = min(listed), max(listed)
        step = _round_up((high - low) / steps or 1.0)
        first = math.floor(low / step)
        last = max(math.ceil(high / step), first + 1)
        return cls([float(f"{place * step:.10g}") for place in range(first, last + 1)])

    def place(self, value: float) -> float:
        """Locate a value, in percent of the axis."""
        return round(100 * (value - self.ticks[0]) / (self.ticks[-1] - self.ticks[0]), 2)


def _round_up(width: float) -> float:
    decade = 10.0 ** math.floor(math.log10(width))
    return next(step * decade for step in (1, 2, 5, 10) if step * decade >= width * (1 - 1e-9))
