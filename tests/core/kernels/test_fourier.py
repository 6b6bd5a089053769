import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from rcscme.algorithms.stft import istft, stft
from rcscme.kernels import fourier
from tests.planted import error, normal

HALVES = st.lists(st.sampled_from([2, 3, 4, 5, 7]), max_size=4).map(lambda factors: int(np.prod(factors)))


@given(half=HALVES, overlap=st.floats(2, 5), hops=st.floats(16, 50), rows=st.integers(1, 3))
@example(half=512, overlap=2, hops=16.5, rows=2)
@example(half=1536, overlap=4, hops=33, rows=1)
def test_single_precision_agrees_with_scipy_in_double(half, overlap, hops, rows):
    random, window, shift = np.random.default_rng(0), np.hamming(2 * half), max(1, int(2 * half / overlap))
    samples = random.standard_normal((rows, round(hops * shift)), np.float32)
    spectra = stft(samples, window, shift)
    assert spectra.dtype == np.complex64
    assert fourier.suits(len(window), spectra.shape[2])
    assert error(spectra, stft(samples.astype(float), window, shift)) < 5e-7

    filtered = normal(random, *spectra.shape)  # no signal has these spectra, and their ends are not real
    found, plain = (
        istft(each, window, shift, samples.shape[1]) for each in (filtered.astype("c8"), filtered)
    )
    assert found.dtype == np.float32
    assert error(found, plain) < 5e-7


@pytest.mark.parametrize(("size", "length"), [(2822, 20_000), (1024, 2000), (63, 2000)])
def test_other_sizes_and_short_clips_are_left_to_scipy(size, length):
    samples, window = np.random.default_rng(0).standard_normal((2, length), np.float32), np.hamming(size)
    spectra = stft(samples, window, size // 4)
    assert not fourier.suits(size, spectra.shape[2])
    assert error(istft(spectra, window, size // 4, length), samples) < 1e-6


def test_arrays_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match="cannot take"):
        fourier.analyse(np.ones((1, 100)), np.ones(16), 8, 20)
    with pytest.raises(ValueError, match="cannot invert"):
        fourier.synthesise(np.ones((8, 1, 20)), np.ones(16), 8)
