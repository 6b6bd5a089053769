import tracemalloc
from itertools import pairwise

import numpy as np
import pytest

from rcscme.methods.baselines import mnmf
from rcscme.methods.baselines.mnmf import iterate_mnmf, mnmf_start
from tests.planted import error
from tests.spectra import random_factors, small_spectrogram


def some_start(x, epsilon=0.3):
    steering = small_spectrogram(len(x), x.shape[1], x.shape[1], seed=5).astype(complex)
    return mnmf_start(steering, epsilon, *random_factors(x, 2))


def test_it_agrees_with_ssspy_from_the_same_start():
    peer = pytest.importorskip("ssspy.bss.mnmf").GaussMNMF(n_basis=2, record_loss=False)
    x = small_spectrogram(12, 3, 60)
    start = some_start(x)
    theirs = peer(
        x.transpose(1, 0, 2).astype(complex),
        n_iter=8,
        basis=start.bases.copy(),
        activation=start.activations.copy(),
        spatial=start.covariances.transpose(1, 0, 2, 3).copy(),
    )
    (fit,) = iterate_mnmf(x, start, [8])
    assert error(fit.images(x, range(3), [0])[:, :, 0], theirs.transpose(1, 0, 2)) < 1e-5


@pytest.mark.parametrize("epsilon", [0.3, 1e-5])
def test_the_cost_never_rises(epsilon):
    x = small_spectrogram(12, 3, 60)
    costs = [fit.cost(x) for fit in list(iterate_mnmf(x, some_start(x, epsilon), range(30)))]
    assert all(later < earlier for earlier, later in pairwise(costs))


def test_bands_change_nothing_and_bound_the_memory(monkeypatch):
    x = small_spectrogram(128, 4, 100)
    start = some_start(x)
    (whole,) = iterate_mnmf(x, start, [1])
    monkeypatch.setattr(mnmf, "CHUNK_ENTRIES", 2**12)
    tracemalloc.start()
    (banded,) = iterate_mnmf(x, start, [1])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert error(banded.covariances, whole.covariances) < 1e-10
    one_matrix_for_each_bin_and_frame = x.size * 4 * 16
    assert peak < one_matrix_for_each_bin_and_frame / 2


def test_a_start_from_a_demixing_gives_back_its_outputs():
    x = small_spectrogram(12, 3, 40)
    steering = small_spectrogram(12, 3, 3, seed=5).astype(complex)
    projected = steering[:, 1, :, None] * np.linalg.solve(steering, x)
    assert error(some_start(x, 1e-10).images(x, range(3), [1])[:, :, 0], projected) < 1e-4
