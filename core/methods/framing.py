"""The STFT of a recording and of an estimate of its talker, with one window."""

import numpy as np
import scipy.fft

from rcscme.algorithms.stft import istft, stft
from rcscme.settings import AudioSettings
from rcscme.signals import Signal, Waveform, output_rows, reference_row

OVERLAP = 4


class Framing:
    """Hann frames of about `window_ms`. Gains are found at the reference microphone and serve the rest."""

    def __init__(self, signal: Signal, audio: AudioSettings, window_ms: float) -> None:
        self.signal = signal
        self.rows = output_rows(signal.channel, audio)
        self.row = reference_row(signal.channel, audio.reference_channel)
        self.column = self.rows.index(self.row)
        self.shift = scipy.fft.next_fast_len(
            round(window_ms * signal.sample_rate / 1000 / OVERLAP), real=True
        )
        size = OVERLAP * self.shift
        window = np.hanning(size + 1)[:-1]
        self.window = window / np.linalg.norm(window)
        self.bin_hz, self.frame_s = signal.sample_rate / size, self.shift / signal.sample_rate

    def steady(self) -> np.ndarray:
        """Return the power of a steady noise in each frame: 1, but less where a frame hangs over an end."""
        size, length = len(self.window), self.signal.samples.shape[1]
        energy = np.concatenate([[0], np.cumsum(self.window**2)])
        starts = np.arange(self.shift - size, length, self.shift)
        inside = energy[np.clip(length - starts, 0, size)] - energy[np.clip(-starts, 0, size)]
        return np.maximum(inside, 1e-6).astype(np.float32)

    def spectra(self, samples: np.ndarray) -> np.ndarray:
        """Transform (row, sample) to (frequency, row, frame)."""
        return stft(samples, self.window, self.shift)

    def talker(self, estimate: Waveform) -> np.ndarray:
        """Transform the estimate at the reference microphone, as (frequency, frame)."""
        return self.spectra(estimate.samples[self.column, None])[:, 0]

    def removed(self, estimate: Waveform) -> np.ndarray:
        """Transform what the reference microphone heard besides the estimate, as (frequency, frame)."""
        return self.spectra(self.signal.samples[self.row] - estimate.samples[self.column, None])[:, 0]

    def samples(self, spectra: np.ndarray) -> np.ndarray:
        """Invert (frequency, row, frame) to (row, sample)."""
        return istft(spectra, self.window, self.shift, self.signal.samples.shape[1])

    def filtered(self, spectra: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """Invert (frequency, row, frame) spectra under a (frequency, frame) gain."""
        return self.samples(spectra * gain[:, None])
