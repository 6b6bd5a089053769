"""Each piece of a chunk as its talker's audio. The methods differ in how they use the talker's mask."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rcscme.algorithms.stft import Spectrogram, istft
from rcscme.blocks.segments import finish_part, noise_floor, part_of
from rcscme.finish import finish
from rcscme.meetings.masks import Labels, Masks, spans_of
from rcscme.meetings.schedule import Span, with_collar
from rcscme.metrics.second_talker import SECOND_TALKER
from rcscme.settings.recording import AudioSettings
from rcscme.signals import Enhanced, Signal, Waveform, output_rows
from rcscme.steps import Step, Store, axes, in_order, keyed, recipe_keys, run_steps, step_result

LEAST_FITTED_S = 2.0  # a shorter turn learns its interference from the audio around it
_ALIKE = 0.9  # the share of their time in which two talkers speak together, from which turns tell nothing
_WHOLE_SHARE = 0.4  # of the microphone's power; a beam on the talker leaves out their reverberation
_LEAST_MASK = 0.1  # of what the other talkers leave, so that the channels keep their full rank


@step_result
class TurnAudio:
    """The pieces of a chunk, one after another and each with its collar, at the input's level."""

    samples: np.ndarray = axes("sample", "microphone")
    lengths: tuple[int, ...]
    results: tuple[dict[str, Any], ...]  # for each piece, the other fields of its `Enhanced`

    def piece(self, index: int) -> Enhanced:
        start = sum(self.lengths[:index])
        fields: dict[str, Any] = {
            name: tuple(v) if isinstance(v, list) else v for name, v in self.results[index].items()
        }
        return Enhanced(self.samples[start : start + self.lengths[index]], **fields)


@dataclass(frozen=True)
class Excerpt:
    """The frames around one piece."""

    spectra: np.ndarray  # (frequency, channel, frame)
    masks: np.ndarray  # (source, frequency, frame)
    talker: int
    turn: slice  # its frames without the collar
    rows: list[int]  # the channels at which the talker is wanted
    mixture: Spectrogram  # of the whole chunk

    def samples(self, spectra: np.ndarray) -> np.ndarray:
        return istft(spectra, self.mixture.window, self.mixture.shift, spectra.shape[2] * self.mixture.shift)


class Recipe(str):
    """A method's graph as the setting of a step: cache keys take the text, and the step runs `last`."""

    last: Step

    @classmethod
    def of(cls, last: Step) -> "Recipe":
        recipe = cls(recipe_keys(in_order(last))[last])
        recipe.last = last
        return recipe


@keyed("method_on_turns")
def method_on_turns(
    signal: Signal, mixture: Spectrogram, labels: Labels, masks: Masks, method: Recipe, audio: AudioSettings
) -> TurnAudio:
    """Mask the other talkers out of every channel, and run a method for one talker on what is left."""

    def estimate(excerpt: Excerpt) -> np.ndarray:
        kept = np.maximum(excerpt.masks[excerpt.talker] + excerpt.masks[-1], _LEAST_MASK)
        samples = excerpt.samples(excerpt.spectra * kept[:, None])
        level = np.float32(np.sqrt(np.square(samples, dtype=float).mean()) + 1e-20)
        segment = (excerpt.turn.start * mixture.shift, excerpt.turn.stop * mixture.shift)
        alone = replace(signal, samples=samples / level, silences=(), segment=segment)
        return run_steps(method.last, None, _GivenSignal(alone)).samples * level

    return turn_audio(signal, mixture, labels, masks, audio, estimate)


class _GivenSignal(Store):
    def __init__(self, signal: Signal) -> None:
        self._signal = signal

    def load(self, step: Step) -> Signal | None:
        return None if step.inputs else self._signal


def turn_audio(
    signal: Signal,
    mixture: Spectrogram,
    labels: Labels,
    masks: Masks,
    audio: AudioSettings,
    estimate: Callable[[Excerpt], np.ndarray],
) -> TurnAudio:
    """`estimate` gives (microphone, sample) for the frames of an excerpt."""
    rate, rows, pieces = signal.sample_rate, output_rows(signal.channel, audio), []
    floor = noise_floor(signal, audio)
    for piece in spans_of(labels.pieces):
        span = with_collar(slice(piece.start, piece.stop), labels.length, rate)
        part, heard = part_of(signal, span), signal.heard(span.start, span.stop)
        talker = np.zeros((len(rows), 0), np.float32)
        if not part.obstacle:
            margin = max(round(LEAST_FITTED_S * rate) - (heard.stop - heard.start), 0) // 2
            # These frames overlap-add to all of the piece and its margins.
            first = max(heard.start - margin, 0) // mixture.shift
            frames = slice(first, (heard.stop + margin + len(mixture.window)) // mixture.shift)
            own = mixture.frames_of(signal.heard(piece.start, piece.stop))
            spectra, turn = (
                mixture.spectrogram[:, :, frames],
                slice(max(own.start - first, 0), own.stop - first),
            )
            samples = estimate(Excerpt(spectra, masks.masks[:, :, frames], piece.talker, turn, rows, mixture))
            talker = samples[:, heard.start - first * mixture.shift :][:, : heard.stop - heard.start]
        whole = finish(part, Waveform(talker), audio)
        inner = part.heard(piece.start - span.start, piece.stop - span.start)
        judged = finish_part(
            signal, slice(piece.start, piece.stop), talker[:, inner], floor, audio, _WHOLE_SHARE
        )
        notes = (*(note for note in judged.notes if note != SECOND_TALKER), *_twin_notes(piece, labels))
        pieces.append(replace(judged, samples=whole.samples, notes=notes))
    return TurnAudio(
        np.concatenate([piece.samples for piece in pieces]),
        tuple(len(piece.samples) for piece in pieces),
        tuple({name: value for name, value in vars(piece).items() if name != "samples"} for piece in pieces),
    )


def _twin_notes(piece: Span, labels: Labels) -> tuple[str, ...]:
    moments = np.linspace(0, labels.length, 2000)
    speaks = np.zeros((labels.turns[:, 2].max() + 1, len(moments)), bool)
    for turn in spans_of(labels.turns):
        speaks[turn.talker] |= (turn.start <= moments) & (moments < turn.stop)
    own, others = speaks[piece.talker], np.delete(speaks, piece.talker, 0)
    if np.any((own & others).sum(1) > _ALIKE * (own | others).sum(1)):
        return ("another talker has nearly the same turns here, so the two may not be told apart",)
    return ()
