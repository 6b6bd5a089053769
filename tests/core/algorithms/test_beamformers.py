"""Souden's MVDR, against the textbook beamformer."""

import numpy as np

from rcscme.algorithms.beamformers import covariances, souden_mvdr
from tests.planted import error, normal


def test_squaring_gives_the_mvdr_beam_although_the_speech_covariance_holds_noise():
    random = np.random.default_rng(0)
    steering, diffuse = normal(random, 5, 4, 1), normal(random, 5, 4, 20)
    noise = diffuse @ diffuse.conj().mT / 20
    row = np.linalg.solve(noise, steering).conj().mT
    mvdr = steering @ row / (row @ steering)
    speech = 30 * steering @ steering.conj().mT + noise
    assert error(souden_mvdr(speech, noise, 2), mvdr) < 1e-4 < error(souden_mvdr(speech, noise), mvdr)


def test_the_filters_of_an_empty_band_are_finite():
    empty = covariances(np.zeros((1, 3, 10), np.complex64), np.full((1, 10), 0.5))
    np.testing.assert_allclose(souden_mvdr(*empty, 2)[0], np.eye(3) / 3)
