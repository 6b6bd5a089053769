"""Scores that need no reference."""

from dataclasses import dataclass

import numpy as np

from rcscme.signals import Signal


@dataclass(frozen=True)
class Assessment:
    input_snr_db: float
    confidence: float  # 0 to 1


def assess(signal: Signal, row: int, estimate: np.ndarray) -> Assessment:
    """Judge the estimate of the talker at channel `row` of the signal."""
    speech = float(np.mean(estimate**2)) + 1e-12
    noise = float(np.mean((signal.samples[row] - estimate) ** 2)) + 1e-12
    return Assessment(float(10 * np.log10(speech / noise)), speech / (speech + noise))
