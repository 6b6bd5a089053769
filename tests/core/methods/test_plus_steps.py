"""The steps of rcscme-plus one at a time, and its kernels against plain versions."""

import numpy as np
import pytest
import scipy.signal

from rcscme.algorithms.power import (
    FIT_ITERATIONS,
    TINY,
    decompose_power,
    echo,
    phases_of,
    power_of,
    smooth,
    widen,
)
from rcscme.methods.framing import Framing
from rcscme.methods.plus.filters import dry, gate, mvdr_beamform, postfilter, restore
from rcscme.settings import AudioSettings
from rcscme.signals import Signal, Waveform
from tests.planted import error
from tests.scenes import scene, snr_db, talker

RATE = 16000
AUDIO = AudioSettings()


def as_signal(*channels):
    return Signal(np.array(channels, np.float32), np.arange(len(channels)), (), RATE, 1.0, ())


def as_waveform(samples):
    return Waveform(samples[None].astype(np.float32))


def powers(*shape):
    return np.random.default_rng(0).exponential(size=shape).astype(np.float32) ** 2


@pytest.fixture(scope="module")
def room():
    """Syllables far apart, and their reverberation."""
    random = np.random.default_rng(0)
    time = np.arange(4 * RATE) / RATE
    direct = talker(random, len(time), RATE) * np.maximum(np.sin(2 * np.pi * time * 2.3 / 2), 0)
    response = 0.02 * random.standard_normal(4000) * np.exp(-time[:4000] / 0.08) * (time[:4000] > 0.03)
    return direct, scipy.signal.fftconvolve(direct, response)[: len(time)]


@pytest.mark.parametrize(("frequencies", "frames", "count"), [(1, 1, 1), (21, 40, 2), (48, 7, 4)])
def test_explain_makes_the_plain_multiplicative_updates(frequencies, frames, count):
    power, *causes = powers(count + 1, frequencies, frames)
    stacked = np.array(causes, float)
    weights = power.mean(1, keepdims=True) / (count * stacked.mean(2, keepdims=True))
    for _ in range(FIT_ITERATIONS):
        model = (weights * stacked).sum(0)
        weights *= (power * stacked / model**2).sum(2, keepdims=True) / (stacked / model).sum(
            2, keepdims=True
        )
        weights = np.maximum(weights, TINY**2)
    np.testing.assert_allclose(decompose_power(power, causes), weights * stacked, rtol=1e-3)


def test_explain_recovers_planted_weights():
    cause, steady = powers(5, 4000) ** 2, np.ones(4000, np.float32)
    observed = (3 * cause + 0.5) * np.random.default_rng(1).exponential(size=cause.shape)
    following, floor = decompose_power(observed, [cause, steady])
    np.testing.assert_allclose(following / cause, 3, rtol=0.1)
    np.testing.assert_allclose(floor, 0.5, rtol=0.1)


def test_echo_is_a_delayed_one_pole_filter():
    power, decay = powers(21, 30), np.exp(-1 / 3)
    assert error(echo(power, 3), scipy.signal.lfilter([0, 1 - decay], [1, -decay], power)) < 1e-6


@pytest.mark.parametrize("shape", [(1, 1), (2, 3), (21, 43)])
def test_powers_phases_and_smoothing_agree_with_numpy(shape):
    x = (powers(*shape) * np.exp(7j * powers(*shape)[::-1])).astype(np.complex64)
    x[1:, 0] = 0
    power = np.abs(x) ** 2 + TINY
    np.testing.assert_allclose(power_of(x), power, rtol=1e-6)
    np.testing.assert_allclose(phases_of(x), x / (np.abs(x) + TINY), rtol=1e-6)
    neighbours = np.lib.stride_tricks.sliding_window_view(np.pad(power, 1, mode="edge"), (3, 3))
    np.testing.assert_allclose(smooth(power), neighbours.mean((2, 3)), rtol=1e-6)


def test_smoothing_spreads_a_peak_and_keeps_its_sum():
    peak = np.zeros((101, 5))
    peak[52, 2] = 1
    np.testing.assert_allclose(smooth(peak)[51:54, 1:4], 1 / 9)
    np.testing.assert_allclose(widen(peak, 25)[40:65, 2], 1 / 25)
    assert smooth(peak).sum() == pytest.approx(1) == widen(peak, 25).sum()


@pytest.mark.parametrize("length", [4000, 4097, 5119])
def test_steady_is_the_power_of_white_noise_in_each_frame(length):
    noise = np.random.default_rng(0).standard_normal((40, length))
    framing = Framing(as_signal(*noise), AUDIO, 64)
    np.testing.assert_allclose(
        (np.abs(framing.spectra(noise)) ** 2).mean((0, 1)), framing.steady(), atol=0.04
    )


def test_the_gate_removes_rumble_and_noise_in_the_pauses(room):
    direct, _ = room
    noise = 0.1 * np.random.default_rng(1).standard_normal(len(direct))
    estimate = direct + noise + 0.3 * np.sin(2 * np.pi * 25 * np.arange(len(direct)) / RATE)
    output = gate(as_signal(estimate + 3 * noise), as_waveform(estimate), 60, AUDIO).samples[0]
    assert snr_db(output, direct) > snr_db(direct + noise, direct) + 2


def test_the_beam_and_its_filter_each_gain_on_a_poor_guide():
    mixture, target = scene(0, 3, 4)
    signal, guide = as_signal(*mixture.T), as_waveform(0.6 * target + 0.4 * mixture[:, 0])
    beam = mvdr_beamform(signal, guide, 64, AUDIO)
    assert snr_db(beam.samples[0], target) > 4
    filtered = postfilter(signal, beam, guide, AUDIO)
    assert snr_db(filtered.samples[0], target) > snr_db(beam.samples[0], target) + 1


def test_restore_hands_back_reverberation_and_not_noise(room):
    direct, reverberation = room
    noise = reverberation.std() * np.random.default_rng(1).standard_normal(len(direct))

    def handed_back(removed):
        return restore(as_signal(direct + removed), as_waveform(direct), AUDIO).samples[0] - direct

    assert snr_db(handed_back(reverberation), reverberation) > 25
    assert handed_back(noise).std() < 0.2 * noise.std()


def test_dry_turns_down_the_tails_more_than_the_syllables(room):
    direct, reverberation = room
    heard = direct + reverberation
    output = dry(as_signal(heard), as_waveform(heard), AUDIO).samples[0]
    tails = direct == 0
    assert output[tails].std() < 0.7 * heard[tails].std()
    assert output[~tails].std() > 0.8 * heard[~tails].std()
