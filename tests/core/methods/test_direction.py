"""The talker's direct path, from planted delays."""

import numpy as np
import pytest

from rcscme.algorithms.power import phases_of
from rcscme.methods.wpe.direction import agreement, direct_filters, direct_path

FREQUENCIES, FRAMES, BIN_HZ = 257, 200, 31.25
DELAYS = np.array([0, 2.3, -4.6, 61.0])  # samples
TALKING = np.arange(FRAMES) % 20 < 8


def path_of(delays):
    return np.exp(-1j * np.pi * np.arange(FREQUENCIES)[:, None] / (FREQUENCIES - 1) * delays)


def noise(*shape, seed):
    return np.random.default_rng(seed).standard_normal((*shape, 2)).view(complex)[..., 0]


def phases(path):
    """The talker, an equally loud source elsewhere that never stops, and some hiss."""
    talker = path[..., None] * noise(FREQUENCIES, 1, FRAMES, seed=0) * TALKING
    other = path_of(-DELAYS / 2)[..., None] * noise(FREQUENCIES, 1, FRAMES, seed=1)
    return phases_of((talker + other + 0.3 * noise(FREQUENCIES, 4, FRAMES, seed=2)).astype(np.complex64))


@pytest.mark.parametrize("row", [0, 2])
@pytest.mark.parametrize("polarity", [(1, 1, 1, 1), (1, -1, 1, 1)])
def test_the_delays_are_the_talkers_and_not_the_steady_sources(row, polarity):
    path = path_of(DELAYS) * polarity
    mask = np.tile(0.05 + 0.9 * TALKING, (FREQUENCIES, 1)).astype(np.float32)
    found = direct_path(phases(path), mask, BIN_HZ, row)
    assert np.abs(np.angle(found * path.conj() * path[:, [row]])).max() < 0.5


def test_agreement_tells_the_talkers_frames_from_the_others():
    fit = agreement(phases(path_of(DELAYS)), path_of(DELAYS), BIN_HZ)
    assert fit.max() == 1
    assert fit[:, TALKING].mean() > 0.8 > 0.6 > fit[:, ~TALKING].mean()


def test_direct_filters_even_out_reflections_and_keep_each_microphones_delay_and_level():
    path = path_of(DELAYS)
    room = (path + 0.5 * noise(FREQUENCIES, 4, seed=3) / np.sqrt(2))[..., None]
    beams = room * room.conj().mT / np.sum(abs(room) ** 2, 1, keepdims=True)
    white = np.tile(np.eye(4, dtype=complex) / 4, (FREQUENCIES, 1, 1))
    response = (direct_filters(beams, white, path, BIN_HZ) @ room)[..., 0]
    assert np.mean(abs(response - path) ** 2) < 0.4 * np.mean(abs(room[..., 0] - path) ** 2)
    assert np.mean(abs(response) ** 2) == pytest.approx(np.mean(abs(room) ** 2), rel=0.1)
