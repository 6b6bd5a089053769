"""The peer: nara_wpe, then pyroomacoustics' ILRMA, as a user of the two libraries would chain them."""

import numpy as np
import pyroomacoustics
from nara_wpe.wpe import wpe_v8

from rcscme.algorithms.stft import framing, istft, stft
from rcscme.algorithms.target_choice import sparsity, speech_band
from rcscme.algorithms.wpe import FRAMES, affordable_taps
from rcscme.settings import StftSettings

DELAY, WPE_ITERATIONS = 2, 3


def nara_wpe(spectrogram: np.ndarray, taps: int) -> np.ndarray:
    """One frequency at a time, which is the library's quickest form on a CPU."""
    return wpe_v8(spectrogram, taps, DELAY, WPE_ITERATIONS)


def enhance(mixture: np.ndarray, rate: int) -> np.ndarray:
    """ILRMA runs at the 32 ms shift, which halves its time, and our sparsity rule picks its output."""
    length, channels = mixture.shape
    window, shift = framing(FRAMES, rate)
    spectra = stft(mixture.T / mixture.std(), window, shift)
    dry = istft(nara_wpe(spectra, affordable_taps(None, channels, length // shift)), window, shift, length)

    window, shift = framing(StftSettings(), rate)
    spectra = stft(dry, window, shift)
    np.random.seed(0)  # noqa: NPY002 (the library draws its start from NumPy's global generator)
    images = pyroomacoustics.bss.ilrma(spectra.transpose(2, 0, 1), n_iter=50, n_components=10, proj_back=True)
    images = images.transpose(1, 2, 0)
    talker = np.argmax(sparsity(np.abs(images[speech_band(np.fft.rfftfreq(len(window), 1 / rate))]) ** 2))
    return istft(images[:, [talker]], window, shift, length)[0] * mixture.std()
