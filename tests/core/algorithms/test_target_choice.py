import numpy as np
import pytest
import scipy.stats

from rcscme.algorithms.stft import compute_stft
from rcscme.algorithms.target_choice import kurtosis, score_images, score_outputs, sparsity
from rcscme.settings import StftSettings
from rcscme.signals import Signal
from tests.scenes import talker

RATE = 16000


def spectrogram_of(samples):
    signal = Signal(samples.astype(np.float32), np.arange(len(samples)), (), RATE, 1.0, ())
    return compute_stft(signal, StftSettings())


@pytest.fixture
def sources():
    """Noise, a talker and noise."""
    random = np.random.default_rng(0)
    sources = random.standard_normal((3, 2 * RATE))
    sources[1] = talker(random, 2 * RATE, RATE)
    return sources


@pytest.mark.parametrize("rule", ["kurtosis", "sparsity"])
def test_the_talker_wins_however_the_outputs_are_scaled(sources, rule):
    mixing = np.array([[1, 1, 1], [1, -1, 0.5], [0.3, 1, -1]])
    mixture = spectrogram_of(mixing @ sources)
    demixing = np.tile(np.diag([100, 0.01j, 1]) @ np.linalg.inv(mixing), (len(mixture.frequency), 1, 1))
    scores = score_outputs(mixture, demixing, 0, rule)
    assert np.argmax(scores) == 1
    images = spectrogram_of(sources).spectrogram
    np.testing.assert_allclose(scores, score_images(mixture, images, rule), atol=1e-3)


def test_kurtosis_is_the_usual_one(sources):
    np.testing.assert_allclose(kurtosis(sources + 1), scipy.stats.kurtosis(sources, 1), atol=1e-9)


@pytest.mark.parametrize("rule", ["kurtosis", "sparsity"])
@pytest.mark.parametrize("level", [0, 1e-4])
def test_a_silent_output_or_a_faint_click_never_wins(sources, rule, level):
    sources[2] = 0
    sources[2, 5000] = level
    images = spectrogram_of(sources)
    assert np.argmax(score_images(images, images.spectrogram, rule)) == 1


def test_gaussian_noise_has_no_sparsity():
    assert np.abs(sparsity(np.random.default_rng(0).exponential(size=(50, 2, 2000)))).max() < 0.01
