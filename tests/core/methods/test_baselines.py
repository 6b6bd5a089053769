import dataclasses

import numpy as np
import pytest

import rcscme
from rcscme.algorithms.scm import spatial_model
from rcscme.methods import baselines, find_method
from rcscme.methods.baselines.postfilters import bssa_waveform, speech_presence, track_noise, wiener_gain
from rcscme.metrics.sdr import SdrMeter
from rcscme.settings import BssaSettings, MwfSettings, Settings
from rcscme.signals import Block
from rcscme.steps import in_order, recipe_keys, run_steps
from tests.scenes import scene, snr_db

NAMES = [method.name for method in baselines.METHODS]
RATE = 8000
QUICK = {"mnmf.iterations": 2, "ilrma.iterations": 10, "stft.window_ms": 16, "stft.shift_ms": 8}


def steps_of(name, changes=None):
    method = find_method(name)
    return {step.name: step for step in in_order(method.build(method.settings(changes)))}


@pytest.fixture(scope="module")
def mixture_and_target():
    return scene(seconds=2, rate=RATE)


@pytest.fixture(scope="module")
def spectrogram(mixture_and_target):
    return run_steps(steps_of("ilrma", QUICK)["stft"], Block(mixture_and_target[0], RATE))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.filterwarnings("ignore:no talker stands out")
def test_each_baseline_improves_on_the_microphone(name, mixture_and_target):
    mixture, target = mixture_and_target
    meter = SdrMeter(target)
    # Twenty iterations from a random start leave MNMF's sources too alike for a blind choice.
    choices = [{"scm.target": source} for source in range(3)] if name == "mnmf" else [{}]
    estimates = (
        rcscme.enhance(mixture, RATE, name, settings={"mnmf.iterations": 20, **each}) for each in choices
    )
    assert any(meter.sdr(estimate) > meter.sdr(mixture[:, 0]) + 2 for estimate in estimates)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.filterwarnings("ignore:no talker stands out")
def test_the_reference_channel_is_a_column_of_all_channels(name, mixture_and_target):
    mixture, changes = mixture_and_target[0], {**QUICK, "audio.reference_channel": 2}
    one = rcscme.enhance(mixture, RATE, name, settings=changes)
    every = rcscme.enhance(mixture, RATE, name, settings={**changes, "audio.all_channels": True})
    assert every.shape == mixture.shape
    np.testing.assert_allclose(every[:, 2], one, atol=1e-5)
    assert snr_db(every[:, 0], one) < 15


def spoiled(x, flaw):
    x = x[:, :, :48].copy()
    if flaw == "empty band":
        x[len(x) // 2 :] = 0
    elif flaw == "faint band":
        x[len(x) // 2 :] *= 1e-7
    elif flaw == "silent frames":
        x[:, :, :20] = 0
    elif flaw == "rank one":
        x[:] = x[:, :1] * np.array([1, 0.5j, -0.8])[:, None]
    elif flaw == "two frames":
        x = x[:, :, :2].copy()
    return x


@pytest.mark.parametrize("flaw", ["empty band", "faint band", "silent frames", "rank one", "two frames"])
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.filterwarnings("error")
def test_degenerate_spectrograms_give_a_bounded_estimate(name, flaw, spectrogram):
    x = spoiled(spectrogram.spectrogram, flaw)
    frames = x.shape[2]
    length = (frames - 1) * spectrogram.shift
    mixture = dataclasses.replace(spectrogram, spectrogram=x, frame=spectrogram.frame[:frames], length=length)
    _, stft, *later, _ = steps_of(name, {**QUICK, "mnmf.iterations": 200 if "fast" in name else 10}).values()
    results = {stft: mixture}
    for step in later:
        results[step] = step.run(*(results[earlier] for earlier in step.inputs), **step.settings)
    assert np.linalg.norm(results[later[-1]].samples) < 2 * np.linalg.norm(mixture.waveform(x[:, :1]))


@pytest.mark.parametrize("channels", [2, 16])
@pytest.mark.parametrize("name", NAMES)
def test_the_smallest_and_largest_arrays(name, channels):
    mixture, _ = scene(seconds=0.4, channels=channels, rate=RATE)
    estimate = rcscme.enhance(mixture, RATE, name, settings=QUICK)
    assert 0 < estimate.std() < mixture[:, 0].std()


@pytest.mark.parametrize("name", ["bssa", "mwf1", "mwf2", "ilrma-fastmnmf", "ilrma-mnmf"])
def test_baselines_behind_ilrma_share_its_cache_entry(name):
    def keys(method):
        return {step.name: key for step, key in recipe_keys(steps_of(method).values()).items()}

    assert keys(name)["ilrma"] == keys("rcscme")["ilrma"]
    assert keys(name)["audio"] not in {keys(other)["audio"] for other in NAMES if other != name}


def test_a_source_given_by_hand_must_exist(mixture_and_target):
    with pytest.raises(rcscme.InputError, match="sources are 0 to 2"):
        rcscme.enhance(mixture_and_target[0], RATE, "fastmnmf", settings={**QUICK, "scm.target": 3})


def test_bssa_subtracts_the_beam_of_the_noise_image(spectrogram):
    x = spectrogram.spectrogram
    random = np.random.default_rng(0)
    demixing = random.standard_normal((len(x), 3, 6)).view(complex)
    model = spatial_model(x, demixing, 1, np.zeros(3))
    a = model.steering
    beam = np.exp(-1j * np.angle(a / a[:, :1]))[:, None] / 3
    heard, noise = beam @ x, beam @ (x - a[..., None] * (demixing[:, 1:2] @ x))
    left = np.abs(heard) ** 2 - 1.4 * np.abs(noise) ** 2
    expected = np.where(left > 0, np.sqrt(np.abs(left)), 0.2 * np.abs(heard)) * np.exp(1j * np.angle(heard))
    expected *= a[:, :1, None] / (beam @ a[..., None])
    found = bssa_waveform(spectrogram, model, BssaSettings(floor=0.2), Settings().audio)
    assert snr_db(found.samples, spectrogram.waveform(expected)) > 40


def test_the_noise_tracker_follows_a_new_level_and_ignores_bursts():
    power = np.random.default_rng(0).exponential(size=(40, 600))
    power[:, 300:] *= 4
    power[:, 150:165] *= 1000
    noise = track_noise(power, speech_presence(power, np.arange(600) * 0.032)).mean(0)
    assert noise[160] < 15  # 1000 if it followed the burst
    assert noise[280] == pytest.approx(1, rel=0.2)
    assert noise[-1] == pytest.approx(4, rel=0.2)


def test_the_wiener_gain_is_decision_directed():
    gain = wiener_gain(
        np.array([[9.0, 1.0, 0.0, 0.0]]), np.ones((1, 4)), MwfSettings(smoothing=0.5, floor=0.15)
    )
    first, carried = 4 / 5, 0.5 * (4 / 5) ** 2 * 9
    second = carried / (carried + 1)
    np.testing.assert_allclose(gain[0], [first, second, second**2 / (second**2 + 2), 0.15])
