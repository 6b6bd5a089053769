"""Each piece of a chunk as its talker's audio. The methods differ in how they use the talker's mask."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rcscme.algorithms.stft import Spectrogram, istft
from rcscme.blocks.segments import finish_part, noise_floor, part_of
from rcscme.finish import finish
from rcscme.meetings.close_talk import interference, separated_share
from rcscme.meetings.masks import Labels, Masks, spans_of
from rcscme.meetings.schedule import Span, with_collar
from rcscme.metrics.second_talker import SECOND_TALKER
from rcscme.settings import AudioSettings
from rcscme.signals import Enhanced, Signal, Waveform, output_rows, reference_row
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
    row: int  # the talker's reference among all channels
    mixture: Spectrogram  # of the whole chunk
    wanted: slice  # the samples of these frames that are the piece and its collar

    def samples(self, spectra: np.ndarray) -> np.ndarray:
        return istft(spectra, self.mixture.window, self.mixture.shift, spectra.shape[2] * self.mixture.shift)


def excerpts(
    signal: Signal, mixture: Spectrogram, labels: Labels, masks: Masks, audio: AudioSettings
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
        at = _audio_for(piece.talker, signal, labels, audio)
        rows, row = output_rows(signal.channel, at), reference_row(signal.channel, at.reference_channel)
        yield piece, Excerpt(spectra, own_masks, piece.talker, turn, rows, row, mixture, wanted)


def turn_audio(
    signal: Signal,
    mixture: Spectrogram,
    labels: Labels,
    masks: Masks,
    audio: AudioSettings,
    estimate: Callable[[Excerpt], np.ndarray],
) -> TurnAudio:
    """Give each piece its audio. `estimate` gives (microphone, sample) for the frames of an excerpt."""
    rate, pieces, floor_at = signal.sample_rate, [], functools.cache(functools.partial(noise_floor, signal))
    for piece, excerpt in excerpts(signal, mixture, labels, masks, audio):
        at = _audio_for(piece.talker, signal, labels, audio)
        span = with_collar(slice(piece.start, piece.stop), labels.length, rate)
        part, nothing = part_of(signal, span), np.zeros((len(output_rows(signal.channel, at)), 0), np.float32)
        talker = estimate(excerpt)[:, excerpt.wanted] if excerpt else nothing
        whole = finish(part, Waveform(talker), at, judge=False)
        inner = part.heard(piece.start - span.start, piece.stop - span.start)
        judged = finish_part(
            signal, slice(piece.start, piece.stop), talker[:, inner], floor_at(at), at, _WHOLE_SHARE
        )
        notes = (*(note for note in judged.notes if note != SECOND_TALKER), *_twin_notes(piece, labels))
        result = replace(judged, samples=whole.samples, notes=notes)
        is_own = labels.channels and at.reference_channel == labels.channels[piece.talker]
        pieces.append(
            _at_own_channel(result, piece, signal, labels) if is_own and not at.all_channels else result
        )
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


def _audio_for(talker: int, signal: Signal, labels: Labels, audio: AudioSettings) -> AudioSettings:
    """Make a talker's own microphone their reference, unless the user chose otherwise."""
    is_free = audio.reference_channel is None and not audio.all_channels
    if is_free and labels.channels and labels.channels[talker] in signal.offered:
        return replace(audio, reference_channel=labels.channels[talker])
    return audio


def _at_own_channel(result: Enhanced, piece: Span, signal: Signal, labels: Labels) -> Enhanced:
    """Mix a piece's audio with its talker's raw channel, so that it is no worse than that channel."""
    assert labels.close is not None
    rate, channel, raw = signal.sample_rate, labels.channels[piece.talker], labels.close[piece.talker]
    own = slice(piece.start, piece.stop)
    span = with_collar(own, labels.length, rate)
    separated, share = result.samples[:, 0], 0.0
    # The checks of an array take a quiet line for a broken microphone, and may have left it out.
    if not result.obstacle and result.reference_channel == channel:
        unwanted = interference(labels.close, rate, labels.turns, piece.talker, own)
        share = separated_share(raw[own], separated[own.start - span.start : own.stop - span.start], unwanted)
    elif raw[own].any():
        result = replace(result, reference_channel=channel, obstacle="", confidence=1.0)
    how = "taken at" if share else "passed on unenhanced from"
    notes = [f"the talker was {how} their own microphone, channel {channel}"]
    notes += [note for note in result.notes if "clipped" in note or "same turns" in note]
    samples = raw[span] + np.float32(share) * (separated - raw[span])
    return replace(result, samples=samples[:, None], notes=tuple(notes))
