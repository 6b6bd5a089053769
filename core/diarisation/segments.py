"""Gather the segments of all windows of a recording into one table, on one clock."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rcscme.diarisation.windows import Window, WindowSpeech

_LEAST_APERTURE_S = 70e-6  # that of 4 cm: delays are no more exact in a smaller array


class Source(NamedTuple):
    """A place in one window."""

    segments: np.ndarray  # their numbers
    start: int  # the window's first frame
    vowels: np.ndarray  # as in `WindowSpeech`; 0 in the window's context


@dataclass(frozen=True)
class Segments:
    """In the order of their starts. All but `sources` has a row for each segment."""

    start: np.ndarray  # frames from the start of the recording
    stop: np.ndarray
    share: list[np.ndarray]  # of each of its frames; 0 in the window's context
    pitch: list[np.ndarray]  # semitones; NaN where it is not voiced
    speech: np.ndarray
    direction: np.ndarray  # (segment, part, pair): delays over the array's size; NaN for a pair not in use
    directness: np.ndarray
    echoes: list[tuple[np.ndarray, np.ndarray]]  # the pairs' columns, and (pair, frequency)
    steadiness: np.ndarray
    voice: np.ndarray  # (segment, coefficient): the mean cepstrum, in units of its spread over frames
    voice_frames: np.ndarray
    sources: list[Source]


def gather(windows: Sequence[Window], found: Sequence[WindowSpeech], shift: int) -> Segments:
    """Join the results of the windows, of which at least one has a segment."""
    pairs = sorted({tuple(pair) for each in found if len(each.segments) for pair in each.pairs.tolist()})
    start: list[int] = []
    share, pitch, delays, echoes, sources = [], [], [], [], []
    for window, each in zip(windows, found, strict=True):
        samples, offset = window.heard.start + np.arange(len(each.frame)) * shift, window.heard.start // shift
        own = (window.own.start <= samples) & (samples < window.own.stop)
        for source, vowels in enumerate(each.vowels):
            rows = len(start) + np.flatnonzero(each.segments[:, 0] == source)
            sources.append(Source(rows, offset, vowels * own))
        for row, (source, first, last) in enumerate(each.segments.tolist()):
            columns = np.array([pairs.index(tuple(pair)) for pair in each.pairs.tolist()])
            hertz = each.pitch[source, first:last]
            start.append(offset + first)
            share.append(each.share[source, first:last] * own[first:last])
            pitch.append(12 * np.log2(np.where(hertz > 0, hertz, np.nan)))
            delays.append(np.full((3, len(pairs)), np.nan, np.float32))
            delays[-1][:, columns] = each.delays[row]
            echoes.append((columns, each.echoes[row]))

    order = np.argsort(start, kind="stable")
    number = np.argsort(order)

    def column(name: str) -> np.ndarray:
        return np.concatenate([getattr(each, name) for each in found])[order]

    speech, frames, ordered = column("speech"), column("cepstrum_frames"), np.array(delays)[order]
    scatter = sum(each.scatter for each in found)
    spread = (scatter + np.eye(len(found[0].scatter)) * 2) / (frames.sum() + 2)
    spacing = np.median([each.spacing.mean() for each in found if len(each.segments)])
    observed = weighted_median(np.nanmean(np.abs(ordered[:, 0]), 1), speech + 1e-3, 0.8)
    return Segments(
        start=np.array(start)[order],
        stop=np.add(start, [len(each) for each in share])[order],
        share=[share[index] for index in order],
        pitch=[pitch[index] for index in order],
        speech=speech,
        direction=ordered / max(observed, 0.5 * spacing, _LEAST_APERTURE_S),
        directness=column("directness"),
        echoes=[echoes[index] for index in order],
        steadiness=column("steadiness"),
        voice=column("cepstrum") @ np.linalg.inv(np.linalg.cholesky(spread)).T,
        voice_frames=frames,
        sources=[source._replace(segments=number[source.segments]) for source in sources],
    )


def weighted_median(values: np.ndarray, weights: np.ndarray, quantile: float = 0.5) -> np.ndarray:
    """The weighted median, or another quantile, along the first axis."""
    return np.quantile(values, quantile, axis=0, weights=weights, method="inverted_cdf")
