"""Pass from one block's output to the next within their overlap."""

import numpy as np

SPLICE_SECONDS = 0.02


def cross_fade(leaving: np.ndarray, entering: np.ndarray) -> np.ndarray:
    """Fade between two (sample, microphone) estimates of the same sound, at a steady level."""
    rise = np.sin(0.5 * np.pi * (np.arange(len(leaving))[:, None] + 0.5) / len(leaving)) ** 2
    leaving, entering = leaving.astype(np.float64), entering.astype(np.float64)
    shared, scale = np.sum(leaving * entering, 0), np.sqrt(np.sum(leaving**2, 0) * np.sum(entering**2, 0))
    likeness = np.divide(shared, scale, out=np.ones_like(scale), where=scale > 0).clip(0, 1)
    # What the two do not share partly cancels, which would leave a dip of up to 3 dB halfway.
    level = np.sqrt(1 - 2 * rise * (1 - rise) * (1 - likeness))
    return ((leaving + rise * (entering - leaving)) / level).astype(np.float32)


def splice(leaving: np.ndarray, entering: np.ndarray, sample_rate: int) -> np.ndarray:
    """Switch quickly at the quietest moment. Two different microphones, mixed for long, sound hollow."""
    width = round(SPLICE_SECONDS * sample_rate)
    margin = len(leaving) // 4
    energy = np.cumsum(np.square([leaving, entering], dtype=np.float64).sum((0, 2))[margin:-margin])
    start = margin + int(np.argmin(energy[width:] - energy[:-width]))
    fade = cross_fade(leaving[start : start + width], entering[start : start + width])
    return np.concatenate([leaving[:start], fade, entering[start + width :]])
