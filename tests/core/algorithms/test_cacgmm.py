import numpy as np
import pytest

from rcscme.algorithms import beamformers
from rcscme.algorithms.cacgmm import Mixture
from rcscme.algorithms.plain import cacgmm as plain
from rcscme.kernels.threads import limit_threads


def plain_masks(x, prior, sources, iterations, shared_frames, last_prior):
    return plain.masks(x, last_prior, sources, plain.fit(x, prior, sources, iterations, shared_frames))


def planted(channels, closeness=0.0, frequencies=19, frames=901):
    """Two talkers who overlap, and noise. Each bin is one source's. Returns x, the turns and that source."""
    random = np.random.default_rng(channels)

    def normal(*shape):
        return random.standard_normal(shape) + 1j * random.standard_normal(shape)

    prior = np.zeros((4, frames))
    prior[0, :330], prior[1, 210:690], prior[2, 570:810], prior[3] = 1, 1, 1, 1
    owner = np.array([0, 1, 0, 2])[np.argmax(prior[:, None] * random.random((4, frequencies, frames)), 0)]
    steering = normal(2, frequencies, channels, 1)
    x = 0.1 * normal(frequencies, channels, frames)
    x += sum(
        steering[k] * ((owner == k) * 3 * np.exp(6j * random.random(owner.shape)))[:, None] for k in (0, 1)
    )
    return x + closeness * x.sum(1, keepdims=True), prior, owner


def fitted(x, prior, sources, iterations, shared_frames, last_prior):
    model = Mixture(x, sources)
    for _ in range(iterations):
        model.iterate(prior, shared_frames)
    return model.masks(last_prior)


@pytest.mark.parametrize(("channels", "closeness"), [(2, 0), (3, 0), (8, 0), (16, 0), (4, 300)])
@pytest.mark.parametrize("by_turn", [True, False])
def test_the_kernel_agrees_with_the_equations(channels, closeness, by_turn):
    x, prior, _ = planted(channels, closeness)
    x = x.astype(np.complex64).astype(complex)
    if by_turn:
        fit = (prior * [[0.3], [1], [1], [1]], np.array([0, 1, 0, 2]), 6, 30.0, prior)
    else:
        fit = (np.array([prior[0] + prior[2], *prior[1::2]]), np.arange(3), 20, 0.0, np.ones((3, 901)))
    error = np.abs(fitted(x, *fit) - plain_masks(x, *fit))
    assert error.mean() < 1e-4
    assert error.max() < 0.02


def test_the_masks_find_the_planted_sources_and_do_not_depend_on_the_threads():
    x, prior, owner = planted(4)
    fit, results = (prior, np.array([0, 1, 0, 2]), 10, 30.0, prior), []
    try:
        for threads in (1, 2):
            limit_threads(threads)
            results.append(fitted(x, *fit))
    finally:
        limit_threads(None)
    np.testing.assert_array_equal(*results)
    assert np.mean(results[0].argmax(0) == owner) > 0.95
    assert not results[0][1, :, :210].any()


def test_silent_bins_give_finite_masks_that_add_up_to_one():
    x, prior, _ = planted(3)
    x[:4], x[:, :, 100:140] = 0, 0
    np.testing.assert_allclose(fitted(x, prior, np.arange(4), 5, 0.0, prior).sum(0), 1, atol=1e-5)


@pytest.mark.parametrize("squarings", [0, 2])
def test_the_beam_is_the_mvdr_and_its_normalisation_gives_the_mean_level(squarings):
    random = np.random.default_rng(0)
    steering, noise = (
        random.standard_normal((5, 4, n)) + 1j * random.standard_normal((5, 4, n)) for n in (1, 9)
    )
    speech, rest = (each @ each.conj().swapaxes(1, 2) for each in (steering, noise))
    filters, solved = (
        beamformers.souden_mvdr(speech, rest, squarings),
        np.linalg.solve(rest, steering).conj().swapaxes(1, 2),
    )
    np.testing.assert_allclose(filters, steering * solved / (solved @ steering))
    heard = beamformers.blind_analytic_normalisation(filters, rest) @ steering
    level = np.sqrt(np.mean(np.abs(steering) ** 2, 1, keepdims=True))
    np.testing.assert_allclose(heard, level * steering / np.abs(steering))
