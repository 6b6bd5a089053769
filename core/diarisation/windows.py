"""Find the segments of speech in one window of a recording, each with its place and its voice."""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.fft

from rcscme.algorithms.stft import framing, stft
from rcscme.algorithms.wpe import affordable_taps
from rcscme.channels.prepare import prepare
from rcscme.diarisation import cues
from rcscme.diarisation.sources import SHORTEST_FRAMES, Sources, channel_power, find_sources
from rcscme.kernels.wpe import subtract_prediction
from rcscme.settings import Settings, StftSettings
from rcscme.signals import Signal
from rcscme.steps import Step, axes, keyed, step_result

FRAMES = StftSettings(64.0, 32.0, "hann")
FRAME_S = FRAMES.shift_ms / 1000
WINDOW_FRAMES, CONTEXT_FRAMES = 812, 62  # 26 s, and 2 s more on each side

_BAND_HZ = (60, 7000)
_SPEECH_BINS = slice(4, 256)  # of that band: 125 Hz to 4 kHz
_VOWEL_BINS = slice(4, 74)  # to 1.2 kHz
_LOWEST_BINS = slice(4, 50)  # to 0.8 kHz, where clatter has least
_REGRESSORS = 24  # of WPE: taps times channels
_LEAST_SHARE = 0.025  # of a frame's bins, for a source to be active
_LEAST_DOMINANCE = 0.2  # of what all sources hold; what one leaks into another is less
_PAUSE_FRAMES, _LEAST_FRAMES, _EDGE_FRAMES = 12, 6, 10


class Window(NamedTuple):
    """Samples of a recording."""

    heard: slice  # with the context
    own: slice


@step_result
class WindowSpeech:
    """A source is a place in this window. A segment is a run of its sound with no pause of 0.4 s."""

    share: np.ndarray = axes("source", "frame")  # of the frame's bins; 0 where the source is not active
    pitch: np.ndarray = axes("source", "frame")  # Hz; 0 where it is not voiced
    vowels: np.ndarray = axes("source", "frame")  # its share of the lowest bins, where it has its own pitch
    frame: np.ndarray = axes("frame")  # seconds from the window's start
    segments: np.ndarray = axes("segment", "span")  # the source, the first frame and one past the last
    speech: np.ndarray = axes("segment")  # the sum over its vowels' frames of their SNR in bels
    delays: np.ndarray = axes("segment", "part", "pair")  # seconds: over all of it, at its start, at its end
    directness: np.ndarray = axes("segment")
    echoes: np.ndarray = axes("segment", "pair", "frequency")
    steadiness: np.ndarray = axes("segment")  # the cosine between the echoes at its start and at its end
    cepstrum: np.ndarray = axes("segment", "coefficient")  # the mean
    cepstrum_frames: np.ndarray = axes("segment")
    scatter: np.ndarray = axes("coefficient", "other_coefficient")  # of frames about their segment's mean
    pairs: np.ndarray = axes("pair", "microphone")  # numbers of channels
    spacing: np.ndarray = axes("pair")  # seconds that sound takes between the two, roughly
    notes: tuple[str, ...] = ()
    obstacle: str = ""


def plan_windows(length: int, sample_rate: int) -> list[Window]:
    """Cut a recording into windows of equal length, which start on frames."""
    shift = framing(FRAMES, sample_rate)[1]
    frames = -(-length // shift)
    count = -(-frames // WINDOW_FRAMES)
    edges = [min(frames * index // count * shift, length) for index in range(count + 1)]
    context = CONTEXT_FRAMES * shift
    return [
        Window(slice(max(start - context, 0), min(stop + context, length)), slice(start, stop))
        for start, stop in itertools.pairwise(edges)
    ]


def window_step(settings: Settings) -> Step:
    """The step that gives the `WindowSpeech` of a window's `Block`. It reads only the choice of channels."""
    signal = Step("signal", "stft", prepare, (), {"settings": settings.input}, bulky=True)
    return Step("diarisation", "stft", find_speech, (signal,), slow=True)


@keyed("find_speech")
def find_speech(signal: Signal) -> WindowSpeech:
    """Split a window among its sources, cut those into segments, and describe each segment."""
    heard, frequency, shift = _spectra(signal)
    dry = _dereverberated(heard)
    pairs = cues.microphone_pairs(len(signal.channel))
    if signal.obstacle or heard.shape[2] < SHORTEST_FRAMES:
        sources = Sources(np.zeros((0, *dry[:, 0].shape), np.float32), np.ones_like(dry[:, 0].real))
    else:
        sources = find_sources(dry, frequency)
    power = channel_power(dry)
    share = sources.masks[:, _SPEECH_BINS].mean(1)
    smooth = scipy.ndimage.uniform_filter1d(share, 5, axis=1)
    dominance = smooth / (smooth.sum(0) + 1e-9)
    active = (dominance > _LEAST_DOMINANCE) & (smooth > _LEAST_SHARE)
    pitch = np.zeros_like(share)
    for source, mask in enumerate(sources.masks):
        pitch[source] = cues.track_pitch(mask * power, frequency)
    vowels = _own_vowels(sources.masks[:, _LOWEST_BINS].mean(1), pitch)
    pitch *= active

    bands = cues.mel_bands(frequency)
    noise = bands @ np.quantile(power[:, ::3], 0.15, axis=1)
    segments, speech, places, cepstra = [], [], [], []
    for source, mask in enumerate(sources.masks):
        for run in runs(active[source], _PAUSE_FRAMES):
            frames = run.start + np.flatnonzero(active[source, run])
            if len(frames) < _LEAST_FRAMES:
                continue
            segments.append((source, run.start, run.stop))
            voiced = frames[vowels[source, frames] > 0]
            snr = (mask[_VOWEL_BINS, voiced] * sources.snr[_VOWEL_BINS, voiced]).mean(0)
            speech.append(np.log10(1 + snr).sum())
            places.append([
                cues.locate(dry[:, :, part], mask[:, part] * dominance[source, part], pairs, frequency)
                for part in (frames, frames[:_EDGE_FRAMES], frames[-_EDGE_FRAMES:])
            ])  # fmt: skip
            clear = _clearest(frames, share[source, frames], dominance[source, frames])
            energy = bands @ (mask[:, clear] * power[:, clear]) + 0.3 * noise[:, None] + 1e-20
            cepstra.append(scipy.fft.dct(np.log(energy.T), norm="ortho")[:, 1:])

    def stacked(rows: list, *shape: int, dtype: type = np.float32) -> np.ndarray:
        return np.array(rows, dtype).reshape(len(segments), *shape)

    centred = np.vstack([np.zeros((0, cues.BANDS - 1)), *(each - each.mean(0) for each in cepstra)])
    echoes = [place.echoes[:, _SPEECH_BINS][:, ::2] for place, _, _ in places]
    at_edges = (np.array([part.echoes[:, _SPEECH_BINS] for part in parts[1:]]) for parts in places)
    found = WindowSpeech(
        share=share * active,
        pitch=pitch,
        vowels=vowels,
        frame=np.arange(share.shape[1]) * shift / signal.sample_rate,
        segments=stacked(segments, 3, dtype=np.int64),
        speech=stacked(speech),
        delays=stacked([[part.delays for part in parts] for parts in places], 3, len(pairs)),
        directness=stacked([place.directness for place, _, _ in places]),
        echoes=stacked(echoes, len(pairs), len(frequency[_SPEECH_BINS][::2]), dtype=np.complex64),
        steadiness=stacked([cues.echo_similarity(each)[0, 1] for each in at_edges]),
        cepstrum=stacked([each.mean(0) for each in cepstra], cues.BANDS - 1),
        cepstrum_frames=stacked([len(each) for each in cepstra]),
        scatter=centred.T @ centred,
        pairs=signal.channel[pairs],
        spacing=cues.spacing(heard - dry, pairs, frequency),
        notes=signal.notes,
        obstacle=signal.obstacle,
    )
    return _with_silences(found, signal, shift) if signal.silences else found


def runs(active: np.ndarray, pause: int) -> list[slice]:
    """The runs of true values, joined across gaps shorter than `pause`.

    >>> runs(np.array([0, 1, 0, 1, 0, 0, 1], bool), pause=2)
    [slice(1, 4, None), slice(6, 7, None)]
    """
    at = np.flatnonzero(active)
    groups = np.split(at, np.flatnonzero(np.diff(at) > pause) + 1)
    return [slice(int(group[0]), int(group[-1]) + 1) for group in groups if len(group)]


def _spectra(signal: Signal) -> tuple[np.ndarray, np.ndarray, int]:
    """The speech band's (frequency, channel, frame) spectra, its frequencies, and the frame shift."""
    window, shift = framing(FRAMES, signal.sample_rate)
    frequency = np.fft.rfftfreq(len(window), 1 / signal.sample_rate)
    band = np.flatnonzero((frequency > _BAND_HZ[0]) & (frequency < min(_BAND_HZ[1], frequency[-1])))
    # A channel at a time, so that the rest of a high sample rate's band takes no memory.
    spectra = np.concatenate([stft(row[None], window, shift)[band] for row in signal.samples], 1)
    return spectra, frequency[band], shift


def _dereverberated(spectra: np.ndarray) -> np.ndarray:
    _, channels, frames = spectra.shape
    taps = affordable_taps(min(max(_REGRESSORS // channels, 2), 8), channels, frames)
    power = channel_power(spectra)
    weights = 1 / (power + 0.2 * power.mean(1, keepdims=True) + 1e-20)
    return subtract_prediction(spectra, weights, taps, 1) if taps else spectra


def _own_vowels(share: np.ndarray, pitch: np.ndarray) -> np.ndarray:
    """Keep the voiced frames' shares, but not at the pitch of a stronger source, which has leaked in."""
    semitones = 12 * np.log2(np.where(pitch > 0, pitch, np.nan))
    strength = scipy.ndimage.uniform_filter1d(share, 3, axis=1)
    leaked = (np.abs(semitones[:, None] - semitones) < 1) & (strength[:, None] < strength)
    return share * ((pitch > 0) & ~leaked.any(1))


def _clearest(frames: np.ndarray, share: np.ndarray, dominance: np.ndarray) -> np.ndarray:
    """The frames that show the voice: loud enough, and with no other source in the way."""
    clear = (dominance > 0.6) & (share > 0.5 * np.median(share))
    return frames[clear] if clear.sum() >= 3 else frames[np.argsort(dominance)[-3:]]


def _with_silences(found: WindowSpeech, signal: Signal, shift: int) -> WindowSpeech:
    """Put the frames back where they were before digital silence was cut from the block."""
    starts, stops = np.reshape(signal.silences, (-1, 2)).T
    cut_before = np.cumsum([0, *(stops - starts)])
    samples = np.arange(len(found.frame)) * shift
    moved = (samples + cut_before[np.searchsorted(starts - cut_before[:-1], samples, "right")]) // shift
    share, pitch, vowels = np.zeros((3, len(found.share), moved[-1] + 1), np.float32)
    share[:, moved], pitch[:, moved], vowels[:, moved] = found.share, found.pitch, found.vowels
    source, start, stop = found.segments.T
    return replace(
        found,
        share=share,
        pitch=pitch,
        vowels=vowels,
        frame=np.arange(moved[-1] + 1) * shift / signal.sample_rate,
        segments=np.stack([source, moved[start], moved[stop - 1] + 1], 1),
    )
