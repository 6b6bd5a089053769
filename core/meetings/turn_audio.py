"""Each piece of a chunk as its talker's audio. The methods differ in how they use the talker's mask."""

from collections.abc import Callable, Iterator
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
from rcscme.steps import axes, step_result

LEAST_FITTED_S = 2.0  # a shorter turn learns its interference from the audio around it
_ALIKE = 0.9  # the share of their time in which two talkers speak together, from which turns tell nothing
_WHOLE_SHARE = 0.4  # of the microphone's power; a beam on the talker leaves out their reverberation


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
    wanted: slice  # the samples of these frames that are the piece and its collar

    def samples(self, spectra: np.ndarray) -> np.ndarray:
        return istft(spectra, self.mixture.window, self.mixture.shift, spectra.shape[2] * self.mixture.shift)


def excerpts(
    signal: Signal, mixture: Spectrogram, labels: Labels, masks: Masks, rows: list[int]
) -> Iterator[tuple[Span, Excerpt | None]]:
    """Give each piece with its frames. A piece that holds no sound to separate has none."""
    rate, shift = signal.sample_rate, mixture.shift
    for piece in spans_of(labels.pieces):
        span = with_collar(slice(piece.start, piece.stop), labels.length, rate)
        if part_of(signal, span).obstacle:
            yield piece, None
            continue
        heard = signal.heard(span.start, span.stop)
        margin = max(round(LEAST_FITTED_S * rate) - (heard.stop - heard.start), 0) // 2
        # These frames overlap-add to all of the piece and its margins.
        first = max(heard.start - margin, 0) // shift
        frames = slice(first, (heard.stop + margin + len(mixture.window)) // shift)
        own = mixture.frames_of(signal.heard(piece.start, piece.stop))
        turn = slice(max(own.start - first, 0), own.stop - first)
        wanted = slice(heard.start - first * shift, heard.stop - first * shift)
        spectra, own_masks = mixture.spectrogram[:, :, frames], masks.masks[:, :, frames]
        yield piece, Excerpt(spectra, own_masks, piece.talker, turn, rows, mixture, wanted)


def turn_audio(
    signal: Signal,
    mixture: Spectrogram,
    labels: Labels,
    masks: Masks,
    audio: AudioSettings,
    estimate: Callable[[Excerpt], np.ndarray],
) -> TurnAudio:
    """Give each piece its audio. `estimate` gives (microphone, sample) for the frames of an excerpt."""
    rate, rows, pieces = signal.sample_rate, output_rows(signal.channel, audio), []
    floor = noise_floor(signal, audio)
    for piece, excerpt in excerpts(signal, mixture, labels, masks, rows):
        span = with_collar(slice(piece.start, piece.stop), labels.length, rate)
        part = part_of(signal, span)
        talker = estimate(excerpt)[:, excerpt.wanted] if excerpt else np.zeros((len(rows), 0), np.float32)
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
