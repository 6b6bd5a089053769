"""The short-time Fourier transform and its exact inverse.

Single precision goes through `kernels/fourier.py` where that suits. The code here is its plain version.
"""

from collections.abc import Iterator

import numpy as np
import scipy.fft

from rcscme.kernels import fourier
from rcscme.settings import StftSettings
from rcscme.signals import Signal
from rcscme.steps import axes, keyed, step_result

_BATCH_SAMPLES = 2**17

# glibc keeps freed memory up to twice the largest block that it has seen freed. Without this untouched one,
# every call would fault its spectrograms in afresh, which takes a tenth of its time.
np.empty(30 * 2**20, np.uint8)


@step_result
class Spectrogram:
    spectrogram: np.ndarray = axes("frequency", "channel", "frame")
    frequency: np.ndarray = axes("frequency")  # Hz
    channel: np.ndarray = axes("channel")
    frame: np.ndarray = axes("frame")  # seconds, at the frame's centre
    window: np.ndarray = axes("tap")
    shift: int
    length: int
    segment: tuple[int, ...] = ()  # start and stop of the samples whose talker is wanted, if not all

    def frames_of(self, samples: slice) -> slice:
        """Give the frames whose centres lie in these samples, or else the nearest one."""
        lead, count = len(self.window) // 2 - self.shift, len(self.frame)
        first, last = (-(-(edge + lead) // self.shift) for edge in (samples.start, samples.stop))
        return slice(min(first, count - 1), min(max(last, first + 1), count))

    def waveform(self, spectra: np.ndarray) -> np.ndarray:
        """Invert (frequency, row, frame) spectra on this grid to (row, sample)."""
        return istft(spectra, self.window, self.shift, self.length)


@keyed("analyse")
def compute_stft(signal: Signal, settings: StftSettings) -> Spectrogram:
    window, shift = framing(settings, signal.sample_rate)
    spectra = stft(signal.samples, window, shift)
    centres = np.arange(spectra.shape[2]) * shift + shift - len(window) / 2
    own = signal.heard(*signal.segment) if signal.segment else slice(0, 0)
    return Spectrogram(
        spectrogram=spectra,
        frequency=np.fft.rfftfreq(len(window), 1 / signal.sample_rate),
        channel=signal.channel,
        frame=centres / signal.sample_rate,
        window=window,
        shift=shift,
        length=signal.samples.shape[1],
        segment=(own.start, own.stop) if own.start < own.stop else (),
    )


def framing(settings: StftSettings, sample_rate: int) -> tuple[np.ndarray, int]:
    """Give the periodic window, of unit energy, and the shift in samples."""
    size = 2 * round(settings.window_ms * sample_rate / 2000)
    pedestal = 0.54 if settings.window == "hamming" else 0.5
    window = pedestal - (1 - pedestal) * np.cos(2 * np.pi * np.arange(size) / size)
    return window / np.linalg.norm(window), min(round(settings.shift_ms * sample_rate / 1000), size // 2)


def stft(samples: np.ndarray, window: np.ndarray, shift: int) -> np.ndarray:
    """Transform (row, sample) to (frequency, row, frame), padded so that every sample is in as many frames.

    >>> window, shift = framing(StftSettings(window_ms=64, shift_ms=32), 16_000)
    >>> samples = np.random.default_rng(0).normal(size=(2, 16_000))
    >>> spectra = stft(samples, window, shift)
    >>> spectra.shape
    (513, 2, 33)
    >>> np.allclose(istft(spectra, window, shift, 16_000), samples)
    True
    """
    lead = len(window) - shift
    frames = -(-(samples.shape[1] + lead) // shift)
    padded = np.pad(samples, ((0, 0), (lead, frames * shift - samples.shape[1])))
    if samples.dtype == np.float32 and fourier.suits(len(window), frames):
        return fourier.analyse(padded, window, shift, frames)
    pieces = np.lib.stride_tricks.sliding_window_view(padded, len(window), axis=1)[:, ::shift]
    taps = window.astype(samples.dtype)
    spectra = np.empty((len(window) // 2 + 1, len(samples), frames), np.result_type(samples, np.complex64))
    for row, batch in _batches(len(samples), frames, len(window)):
        spectra[:, row, batch] = scipy.fft.rfft(pieces[row, batch] * taps).T
    return spectra


def istft(spectra: np.ndarray, window: np.ndarray, shift: int, length: int) -> np.ndarray:
    """Invert (frequency, row, frame) to (row, sample), by least squares."""
    size = len(window)
    phase = np.arange(size) % shift
    dual = (window / np.bincount(phase, window**2)[phase]).astype(spectra.real.dtype)
    _, rows, frames = spectra.shape
    if spectra.dtype == np.complex64 and fourier.suits(size, frames):
        return fourier.synthesise(spectra, dual, shift)[:, size - shift : size - shift + length]
    hops = -(-size // shift)
    summed = np.zeros((rows, frames + hops, shift), dual.dtype)
    for row, batch in _batches(rows, frames, size):
        pieces = scipy.fft.irfft(spectra[:, row, batch].T, size)
        pieces *= dual
        for hop in range(hops):
            part = pieces[:, hop * shift : (hop + 1) * shift]
            summed[row, batch.start + hop :][: len(part), : part.shape[1]] += part
    return summed.reshape(rows, -1)[:, size - shift : size - shift + length]


def _batches(rows: int, frames: int, size: int) -> Iterator[tuple[int, slice]]:
    """Give runs of frames that stay in the cache while they are windowed, transformed and turned."""
    count = max(16, _BATCH_SAMPLES // size)
    return ((row, slice(start, start + count)) for row in range(rows) for start in range(0, frames, count))
