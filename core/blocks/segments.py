"""A segment that is given by its times alone: keep whoever speaks inside it.

Its context helps while it holds noise or the same talker. Another talker there would take an output of the
separation, or be taken for the target, so the context ends where one is heard.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from rcscme.algorithms.stft import compute_stft, framing, stft
from rcscme.channels.prepare import prepare
from rcscme.finish import JudgedWaveform, finish
from rcscme.kernels.matrices import covariance, multiply
from rcscme.settings import AudioSettings, StftSettings
from rcscme.signals import SILENT, Block, Enhanced, Signal, Waveform, output_rows, reference_row, row_power
from rcscme.steps import Step, in_order, keyed

_FRAMING = StftSettings(64.0, 32.0, "hann")
_BAND_HZ = (250.0, 4000.0)
_LOUD = 4.0  # times a frequency's noise floor
_CHUNK_FRAMES = 12
_FOREIGN_BELOW = -0.08  # likeness to the segment times loudness, both 1 within it
_SHORTEST_S = 0.6  # of segment and context together
_RISE_EDGES_HZ = (150, 300, 500, 800, 1200, 1800, 2600)
_EVEN_RISE_DB = 5.0  # the rise that gives a confidence of one half
_LOUDEST_FRAMES = 30


def for_segments(last: Step) -> Step:
    """Adapt a method's graph to a block with a `segment`, so that it gives and judges the segment alone."""
    return replace(with_functions(last, {prepare: prepare_segment}), run=finish_segment)


def with_functions(last: Step, swaps: Mapping[Callable[..., Any], Callable[..., Any]]) -> Step:
    """Copy a graph, with other functions in place of some of its steps' own."""
    copies: dict[Step, Step] = {}
    for step in in_order(last):
        inputs = tuple(copies[earlier] for earlier in step.inputs)
        copies[step] = replace(step, run=swaps.get(step.run, step.run), inputs=inputs)
    return copies[last]


def block_with_context(read: Callable[[slice], Block], span: slice, segment: slice, length: int) -> Block:
    """Read a block of a segment that lies in `length` samples. The blocks at its ends take in the context."""
    start = 0 if span.start == segment.start else span.start
    stop = length if span.stop == segment.stop else span.stop
    return replace(read(slice(start, stop)), segment=(span.start - start, span.stop - start))


@keyed("prepare_segment")
def prepare_segment(block: Block, **settings: Any) -> Signal:
    signal = prepare(block, **settings)
    if block.segment in ((), (0, len(block.samples))):
        return signal
    start, stop = block.segment
    signal = replace(signal, segment=(start, stop))
    own = signal.heard(start, stop)
    if signal.obstacle or own.start == own.stop:
        return signal
    before, after = _usable_context(signal, own)
    if (before, after) == (own.start, signal.samples.shape[1] - own.stop):
        return signal
    # The context is measured without digital silence, so any that holds some is kept a little shorter.
    least = max(round(_SHORTEST_S * signal.sample_rate) - (own.stop - own.start), 0)
    first, last = max(start - max(before, least), 0), min(stop + max(after, least), len(block.samples))
    part = part_of(signal, slice(first, last))
    level = float(np.sqrt(row_power(part.samples).mean()))
    samples = part.samples / np.float32(level)
    return replace(part, samples=samples, gain=part.gain * level, segment=(start - first, stop - first))


def part_of(signal: Signal, span: slice) -> Signal:
    """Cut these samples of its block out of a signal."""
    edges = np.clip(signal.silences, span.start, span.stop).astype(int).reshape(-1, 2) - span.start
    silences = tuple(edges[edges[:, 0] < edges[:, 1]].ravel().tolist())
    samples = signal.samples[:, signal.heard(span.start, span.stop)]
    notes = tuple(note for note in signal.notes if silences or "digital silence" not in note)
    part = replace(signal, samples=samples, silences=silences, notes=notes, filler=0, segment=())
    return part if samples.shape[1] else replace(part, obstacle=SILENT, gain=0.0, notes=())


@keyed("finish_segment")
def finish_segment(signal: Signal, estimate: Waveform, audio: AudioSettings) -> Enhanced:
    if not signal.segment:
        return finish(signal, estimate, audio)
    own = estimate.samples[:, signal.heard(*signal.segment)]
    result = finish_part(signal, slice(*signal.segment), own, noise_floor(signal, audio), audio)
    if isinstance(estimate, JudgedWaveform) and not result.obstacle:
        return replace(result, notes=(*result.notes, *estimate.notes))
    return result


def finish_part(
    signal: Signal,
    span: slice,
    estimate: np.ndarray,
    floor: np.ndarray,
    audio: AudioSettings,
    whole_share: float = 0.8,
) -> Enhanced:
    """Finish these samples of the signal's block, given the (microphone, sample) estimate of them.

    The usual confidence compares speech with pauses. A part may have none, or other talkers in them, so it is
    also judged by how far its talker rises above the signal's `noise_floor`. An estimate with `whole_share`
    of the microphone's power counts in full.
    """
    result = finish(part := part_of(signal, span), Waveform(estimate), audio)
    if part.obstacle:
        return result
    row = reference_row(signal.channel, audio.reference_channel)
    talker = estimate[output_rows(signal.channel, audio).index(row)]
    heard, held = (_band_power(samples, signal.sample_rate) for samples in (part.samples[row], talker))
    # Weighted by the square of the talker's share, little is left of a neighbour who merely leaks through.
    kept = heard * np.minimum(held / (whole_share * heard), 1) ** 2
    rises = np.sort(10 * np.log10(np.maximum(kept / floor, 1)).mean(0))
    rise = float(rises[-min(max(len(rises) // 5, 3), _LOUDEST_FRAMES) :].mean())
    return replace(result, confidence=max(result.confidence, rise**4 / (rise**4 + _EVEN_RISE_DB**4)))


def noise_floor(signal: Signal, audio: AudioSettings) -> np.ndarray:
    """Measure the reference microphone's power in its quiet frames, by band."""
    heard = signal.samples[reference_row(signal.channel, audio.reference_channel)]
    return np.quantile(_band_power(heard, signal.sample_rate), 0.15, axis=1, keepdims=True)


def _band_power(samples: np.ndarray, sample_rate: int) -> np.ndarray:
    window, shift = framing(_FRAMING, sample_rate)
    edges = np.minimum(np.multiply(_RISE_EDGES_HZ, len(window) / sample_rate).astype(int), len(window) // 2)
    return np.add.reduceat(np.abs(stft(samples[None], window, shift)[:, 0]) ** 2, edges)[:-1] + 1e-12


def _usable_context(signal: Signal, own: slice) -> tuple[int, int]:
    """How many samples before and after the segment hold no loud sound from another direction."""
    length = signal.samples.shape[1]
    if (own.start, own.stop) == (0, length):
        return 0, 0
    mixture = compute_stft(signal, _FRAMING)
    spectra = mixture.spectrogram[slice(*np.searchsorted(mixture.frequency, _BAND_HZ))]
    inside = mixture.frames_of(own)
    evidence = _likeness(spectra, inside)

    def reach(outward: np.ndarray, available: int) -> int:
        for first in range(0, len(outward) - _CHUNK_FRAMES // 2, _CHUNK_FRAMES // 4):
            if outward[first : first + _CHUNK_FRAMES].mean() < _FOREIGN_BELOW:
                return min(first * mixture.shift, available)
        return available

    return reach(evidence[: inside.start][::-1], own.start), reach(evidence[inside.stop :], length - own.stop)


def _likeness(spectra: np.ndarray, inside: slice) -> np.ndarray:
    """For each frame, its loudness times how far its loud bins point the way that the segment's do.

    Once the channels are whitened, different talkers point in nearly orthogonal directions.
    """
    identity = np.eye(spectra.shape[1])
    power = (np.abs(spectra) ** 2).mean(1) + 1e-20
    floor = np.quantile(power, 0.2, axis=1, keepdims=True)
    loud = np.maximum(1 - _LOUD * floor / power, 0)
    whole = covariance(spectra)
    whole += (1e-9 * np.einsum("fmm->f", whole).real[:, None, None] + 1e-30) * identity
    directions = multiply(np.linalg.inv(np.linalg.cholesky(whole)), spectra)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True) + 1e-20
    shape = covariance(directions[:, :, inside] * np.sqrt(loud[:, None, inside]))
    shape -= np.einsum("fmm->f", shape)[:, None, None] * identity / len(identity)
    agreement = ((directions.conj() * multiply(shape, directions)).real.sum(1) * loud).sum(0)
    most = (np.linalg.norm(shape, axis=(1, 2))[:, None] * loud).sum(0) + 1e-20
    likeness, loudness = agreement / most, np.log1p(loud * power / floor).mean(0)
    # A quiet segment must not make much of every ripple around it.
    scale = max((likeness * loudness)[inside].mean(), likeness[inside].mean() * loudness.mean(), 1e-20)
    return likeness * loudness / scale
