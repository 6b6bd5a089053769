"""Tell the talkers of a chunk apart, frame by frame and frequency by frequency, by their turns."""

from dataclasses import field

import numpy as np

from rcscme.algorithms.cacgmm import Mixture
from rcscme.algorithms.stft import Spectrogram
from rcscme.algorithms.target_choice import speech_band
from rcscme.meetings.schedule import COLLAR_S, Chunk, Span
from rcscme.signals import Signal
from rcscme.steps import axes, keyed, step_result

# A turn starts from what the talker's other turns show, and then goes its own way: they may have moved.
SHARED_FRAMES, SHARING_DECAY = 30.0, 0.3
COLLAR_PRIOR = 0.3
_NEARLY_ALWAYS = 0.9  # a talker who is allowed in more of the frames cannot be told from the noise by turns


@step_result
class Labels:
    """The `Span`s of a `Chunk`, a row each."""

    turns: np.ndarray = axes("turn", "span")
    pieces: np.ndarray = axes("piece", "span")
    length: int
    # Where the talkers have a microphone each: its channel, and its audio as it was recorded.
    channels: tuple[int, ...] = ()
    close: np.ndarray | None = field(default=None, metadata={"axes": ("talker", "raw_sample")})


@step_result
class Masks:
    masks: np.ndarray = axes("source", "frequency", "frame")  # the talkers, then the noise; they add up to 1


@keyed("turn_labels")
def read_labels(chunk: Chunk) -> Labels:
    turns, pieces = (np.array(spans, np.int64).reshape(-1, 3) for spans in (chunk.turns, chunk.pieces))
    close = chunk.samples.T[list(chunk.channels)].astype(np.float32) if chunk.channels else None
    return Labels(turns, pieces, len(chunk.samples), chunk.channels, close)


def spans_of(rows: np.ndarray) -> list[Span]:
    return [Span(*row) for row in rows.tolist()]


@keyed("masks_by_turn")
def masks_by_turn(signal: Signal, mixture: Spectrogram, labels: Labels, iterations: int) -> Masks:
    in_collars = np.float32(COLLAR_PRIOR) * _allowed(signal, mixture, labels, COLLAR_S)
    prior = np.maximum(_allowed(signal, mixture, labels), in_collars)
    return Masks(_fit(mixture, labels, _by_loudness(prior, mixture), prior, iterations).masks(prior))


@keyed("gss_masks")
def gss_masks(signal: Signal, mixture: Spectrogram, labels: Labels, iterations: int) -> Masks:
    """Run guided source separation's EM, which is held to the turns until its last E-step.

    That step allows the collars too. Allowed everywhere, a talker would claim whoever has taken their seat.
    """
    prior, talkers = _allowed(signal, mixture, labels), labels.turns[:, 2]
    busiest = max(prior[:-1][talkers == talker].max(0).mean() for talker in np.unique(talkers))
    first = _by_loudness(prior, mixture) if busiest > _NEARLY_ALWAYS else prior
    model = _fit(mixture, labels, first, prior, iterations)
    return Masks(model.masks(_allowed(signal, mixture, labels, COLLAR_S)))


def _fit(
    mixture: Spectrogram, labels: Labels, first: np.ndarray, prior: np.ndarray, iterations: int
) -> Mixture:
    """Fit a class to each turn, so that a talker who has moved, or a wrong name, spoils no other turn."""
    talkers = labels.turns[:, 2]
    model = Mixture(mixture.spectrogram, np.append(talkers, talkers.max() + 1))
    for done in range(iterations):
        model.iterate(prior if done else first, SHARED_FRAMES * SHARING_DECAY**done)
    return model


def _allowed(signal: Signal, mixture: Spectrogram, labels: Labels, collar_s: float = 0) -> np.ndarray:
    """Mark the frames of each turn with 1, and all frames in a last row for the noise."""
    prior = np.zeros((len(labels.turns) + 1, len(mixture.frame)), np.float32)
    prior[-1], collar = 1, round(collar_s * signal.sample_rate)
    for row, turn in zip(prior, spans_of(labels.turns), strict=False):
        row[mixture.frames_of(signal.heard(turn.start - collar, turn.stop + collar))] = 1
    return prior


def _by_loudness(prior: np.ndarray, mixture: Spectrogram) -> np.ndarray:
    """Make a first prior that gives the loud frames to the talkers, and the quiet ones to the noise."""
    power = np.abs(mixture.spectrogram[speech_band(mixture.frequency), 0]) ** 2
    order = np.argsort(np.log(power + 1e-12).mean(0), kind="stable")
    rank = (np.argsort(order) + 0.5) / len(order)
    return np.vstack([prior[:-1] * rank**2, (1 - rank) ** 2])
