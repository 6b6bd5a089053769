"""WPE: the kernel against the equations and against nara_wpe, and the step in front of any method."""

import numpy as np
import pytest
import scipy.signal
import soundfile
from nara_wpe.wpe import wpe_v8

import rcscme
from rcscme.algorithms.plain import wpe as plain
from rcscme.algorithms.stft import framing, stft
from rcscme.algorithms.wpe import FRAMES, affordable_taps, wpe
from rcscme.kernels.threads import limit_threads
from rcscme.kernels.wpe import subtract_prediction
from rcscme.methods import METHODS
from rcscme.signals import Block
from rcscme.steps import in_order, recipe_keys, run_steps
from tests.scenes import scene, snr_db, talker

RATE = 16000


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal((*shape, 2)).view(complex)[..., 0]


def error_db(found, wanted):
    """Of each frequency."""
    return 10 * np.log10(np.sum(abs(found - wanted) ** 2, (1, 2)) / np.sum(abs(wanted) ** 2, (1, 2)))


def planted_echo(frequencies=20, channels=3, frames=600):
    """A sparse source at every channel, and the same through a recursive filter that starts 2 frames late."""
    dry = noise(frequencies, channels, frames) * np.exp(np.random.default_rng(1).normal(size=frames))
    filters, wet = 0.12 * noise(3, frequencies, channels, channels, seed=2), dry.copy()
    for frame in range(4, frames):
        wet[..., frame] += np.einsum("kfab,fbk->fa", filters, wet[..., frame - 4 : frame - 1])
    return wet.astype(np.complex64), dry


def reverberant(seconds=4, channels=3):
    """A talker whose echo starts after 50 ms, and the direct sound at channel 0."""
    random = np.random.default_rng(0)
    source = talker(random, seconds * RATE, RATE)
    response = 0.04 * random.standard_normal((3200, channels)) * np.exp(-np.arange(3200) / 1200)[:, None]
    response[:800] = np.eye(800, channels)
    heard = scipy.signal.fftconvolve(source[:, None], response, axes=0)[: len(source)]
    return heard + 0.003 * random.standard_normal(heard.shape), source


@pytest.mark.parametrize(
    ("shape", "taps", "delay", "ridge"),
    [
        ((1, 1, 9), 1, 1, 0),
        ((17, 2, 129), 16, 2, 0),
        ((33, 4, 263), 10, 3, 0),
        ((5, 16, 300), 2, 2, 0),
        ((16, 3, 64), 4, 2, [0, 5, 10, 50]),
        ((3, 2, 7), 6, 4, 1),
        ((9, 4, 1301), 10, 3, 0),  # these three are taken in blocks
        ((2, 1, 700), 32, 1, 0),
        ((3, 11, 413), 6, 2, 5),
    ],
)
def test_a_pass_follows_the_equations(shape, taps, delay, ridge):
    x = noise(*shape).astype(np.complex64)
    weights = np.exp(np.random.default_rng(1).normal(size=shape[::2]))
    weights[:, 3] = 0
    found = subtract_prediction(x, weights, taps, delay, ridge)
    assert error_db(found, plain.subtract_prediction(x, weights, taps, delay, ridge)).max() < -85
    power = subtract_prediction(x, weights, taps, delay, ridge, as_power=True)
    np.testing.assert_allclose(power, np.sum(abs(found) ** 2, 1), rtol=1e-5)


def test_single_precision_holds_for_channels_that_differ_by_a_thousandth():
    x = (noise(8, 1, 400) + 1e-3 * planted_echo(8, 3, 400)[0]).astype(np.complex64)
    weights = np.ones((8, 400))
    assert (
        error_db(subtract_prediction(x, weights, 5, 2), plain.subtract_prediction(x, weights, 5, 2)).max()
        < -70
    )


@pytest.mark.parametrize("iterations", [1, 3])
def test_it_agrees_with_nara_wpe_and_recovers_a_planted_source(iterations):
    wet, dry = planted_echo()
    found = wpe(wet, 3, 2, iterations)
    assert np.median(error_db(found, wpe_v8(wet.astype(complex), 3, 2, iterations))) < -50
    assert np.median(error_db(found, plain.wpe(wet, 3, 2, iterations))) < -50
    assert error_db(found, dry).mean() < error_db(wet, dry).mean() - 15


@pytest.mark.parametrize(("iterations", "limit_db"), [(1, -70), (3, -35)])
def test_it_agrees_with_nara_wpe_on_a_measured_room(data, iterations, limit_db):
    """With more iterations a few frames near our variance floor, which is higher than theirs."""
    mixture, rate = soundfile.read(min((data / "scenes/measured/mixture").glob("*.flac")))
    x = stft(mixture.T, *framing(FRAMES, rate))[4::12, :, :-3]
    assert np.median(error_db(wpe(x, 10, 2, iterations), wpe_v8(x, 10, 2, iterations))) < limit_db


@pytest.mark.parametrize("level", [1e-12, 1e12])
def test_the_level_does_not_matter(level):
    wet, _ = planted_echo(4)
    assert error_db(wpe(wet * np.float32(level), 3) / level, wpe(wet, 3)).max() < -70


@pytest.mark.parametrize("kind", ["silence", "copies", "tone", "click", "late start"])
@pytest.mark.parametrize("length", [300, 900])
def test_input_without_rank_comes_back_finite_and_no_louder(kind, length):
    frames = np.arange(length)
    x = {
        "silence": 0 * noise(4, 4, length),
        "copies": noise(4, 1, length).repeat(4, 1),
        "tone": noise(4, 4, 1) * np.exp(0.3j * frames),
        "click": noise(4, 4, 1) * (frames == 100),
        "late start": noise(4, 4, length) * (frames > 150),
    }[kind].astype(np.complex64)
    assert np.linalg.norm(wpe(x, 10)) <= 1.1 * np.linalg.norm(x)


@pytest.mark.parametrize(("frames", "taps"), [(100, 4), (601, 10)])
def test_threads_change_no_bit(frames, taps):
    wet, found = planted_echo(70, frames=frames)[0], []
    for threads in (1, 3):
        limit_threads(threads)
        try:
            found.append(wpe(wet, taps).tobytes())
        finally:
            limit_threads(None)
    assert found[0] == found[1]


@pytest.mark.parametrize(("frames", "taps", "delay"), [(9, 1, 1), (10, 0, 1), (10, 1, 0)])
def test_arguments_that_would_read_past_an_array_are_refused(frames, taps, delay):
    with pytest.raises(ValueError, match="cannot predict"):
        subtract_prediction(noise(2, 2, 10), np.ones((2, frames)), taps, delay)


@pytest.mark.parametrize(
    ("wanted", "channels", "frames", "taps"),
    [
        (None, 2, 500, 16),
        (None, 4, 500, 10),
        (None, 16, 500, 2),
        (None, 4, 125, 7),
        (20, 2, 500, 20),
        (20, 16, 15, 0),
    ],
)
def test_taps_follow_the_channels_and_the_length(wanted, channels, frames, taps):
    assert affordable_taps(wanted, channels, frames) == taps


def test_the_step_takes_the_echo_away():
    heard, source = reverberant()
    method = METHODS["ilrma"]
    steps = {step.name: step for step in in_order(method.build(method.settings({"wpe.enabled": True})))}
    signal = run_steps(steps["wpe"], Block(heard, RATE))
    assert snr_db(signal.gain * signal.samples[0], source) > snr_db(heard[:, 0], source) + 5


@pytest.mark.parametrize("method", METHODS.values(), ids=list(METHODS))
def test_its_settings_reach_a_method_only_when_it_is_enabled(method):
    def keys(enabled, iterations):
        changes = {"wpe.enabled": enabled, "wpe.iterations": iterations}
        return list(recipe_keys(in_order(method.build(method.settings(changes)))).values())

    assert keys(False, 1) == keys(False, 2)
    assert keys(True, 1)[-1] != keys(False, 1)[-1]


@pytest.mark.parametrize("method", ["rcscme-plus", "rcscme", "bssa"])
def test_it_goes_in_front_of_other_methods(method):
    mixture, target = scene(seconds=3)
    output = rcscme.enhance(mixture, RATE, method, settings={"wpe.enabled": True, "scm.rule": "sparsity"})
    assert snr_db(output, target) > 3
