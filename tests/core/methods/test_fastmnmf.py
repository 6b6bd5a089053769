from itertools import pairwise

import numpy as np
import pytest

from rcscme.algorithms.plain.fastmnmf import fastmnmf
from rcscme.kernels.threads import limit_threads
from rcscme.methods.baselines.fastmnmf import FastMnmfFit, fastmnmf_start, iterate_fastmnmf
from rcscme.methods.baselines.full_rank import RANDOM_START_SHARE
from tests.planted import error
from tests.spectra import random_factors, small_spectrogram


def random_start(x, rank=3):
    identity = np.tile(np.eye(x.shape[1], dtype=complex), (len(x), 1, 1))
    return fastmnmf_start(identity, RANDOM_START_SHARE, *random_factors(x, rank))


@pytest.mark.parametrize(("frequencies", "channels", "frames"), [(33, 2, 41), (150, 3, 64), (7, 5, 90)])
def test_the_kernel_follows_the_equations(frequencies, channels, frames):
    x = small_spectrogram(frequencies, channels, frames)
    start = random_start(x)
    (ours,) = iterate_fastmnmf(x, start, [8])
    plain = FastMnmfFit(*fastmnmf(x.astype(complex), *vars(start).values(), 8))
    for name in ("diagonaliser", "gains", "bases", "activations"):
        assert error(getattr(ours, name), getattr(plain, name)) < 2e-3, name


def test_it_agrees_with_pyroomacoustics_from_the_same_start(monkeypatch):
    peer = pytest.importorskip("pyroomacoustics.bss")
    x = small_spectrogram(40, 3, 70)
    start = random_start(x)
    draws = iter([start.activations.astype(float), start.bases.astype(float)])
    monkeypatch.setattr(np.random, "rand", lambda *shape: next(draws))
    theirs = peer.fastmnmf(x.transpose(2, 0, 1).astype(complex), n_iter=15, n_components=3, accelerate=False)
    (fit,) = iterate_fastmnmf(x, start, [15])
    assert error(fit.images(x, range(3), [0])[:, :, 0], theirs.transpose(1, 2, 0)) < 2e-3


def test_the_cost_never_rises():
    x = small_spectrogram(40, 4, 70)
    costs = [fit.cost(x) for fit in iterate_fastmnmf(x, random_start(x), range(60))]
    assert all(later < earlier for earlier, later in pairwise(costs))


def test_the_images_add_up_to_the_mixture():
    x = small_spectrogram(20, 3, 50)
    (fit,) = iterate_fastmnmf(x, random_start(x), [5])
    assert error(fit.images(x, range(3), [2, 0]).sum(1), x[:, [2, 0]]) < 1e-5


def test_neither_stops_nor_threads_change_a_bit():
    x = small_spectrogram(150, 3, 50)
    start = random_start(x)
    try:
        limit_threads(1)
        (direct,) = iterate_fastmnmf(x, start, [6])
        limit_threads(3)
        untouched, *_, stopped = list(iterate_fastmnmf(x, start, [0, 1, 4, 6]))
    finally:
        limit_threads(None)
    for name in ("diagonaliser", "gains", "bases", "activations"):
        np.testing.assert_array_equal(getattr(stopped, name), getattr(direct, name))
        np.testing.assert_array_equal(getattr(untouched, name), getattr(start, name))


def test_a_start_from_a_demixing_gives_back_its_outputs():
    x = small_spectrogram(20, 3, 50)
    demixing = small_spectrogram(20, 3, 3).astype(complex)
    start = fastmnmf_start(demixing, 1e-9, *random_factors(x, 2))
    projected = np.linalg.inv(demixing)[:, 0, :, None] * (demixing @ x)
    assert error(start.images(x, range(3), [0])[:, :, 0], projected) < 1e-4
