import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rcscme.algorithms.stft import framing, istft, stft
from rcscme.settings import StftSettings


@given(
    rate=st.sampled_from([8000, 11025, 16000, 22050, 44100, 48000]) | st.integers(4000, 96000),
    length=st.integers(1, 30_000),
    window_ms=st.floats(8, 300),
    share=st.floats(0.125, 0.5),
    shape=st.sampled_from(["hamming", "hann"]),
)
def test_reconstruction_is_exact(rate, length, window_ms, share, shape):
    samples = np.random.default_rng(0).standard_normal((2, length))
    window, shift = framing(StftSettings(window_ms, window_ms * share, shape), rate)
    restored = istft(stft(samples, window, shift), window, shift, length)
    np.testing.assert_allclose(restored, samples, rtol=0, atol=1e-12)


def test_each_frame_is_the_transform_of_its_windowed_samples():
    samples = np.random.default_rng(0).standard_normal((2, 150_000)).astype(np.float32)
    window, shift = framing(StftSettings(), 16000)
    assert (len(window), shift) == (1024, 512)
    spectra = stft(samples, window, shift)
    assert spectra.dtype == np.complex64
    for frame in range(1, 292):
        wanted = np.fft.rfft(samples[:, (frame - 1) * shift :][:, :1024] * window)
        np.testing.assert_allclose(spectra[:, :, frame].T, wanted, rtol=0, atol=1e-5)
    assert np.mean(np.abs(spectra) ** 2) == pytest.approx(1, abs=0.02)
    np.testing.assert_allclose(istft(spectra, window, shift, 150_000), samples, rtol=0, atol=1e-5)
