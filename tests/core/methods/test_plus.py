"""rcscme-plus as a whole: its graph of steps, its settings, and what comes out."""

import numpy as np
import pytest
import soundfile

import rcscme
from rcscme.methods import DEFAULT_METHOD, find_method
from rcscme.metrics.sdr import SdrMeter
from rcscme.signals import Block
from rcscme.steps import in_order
from tests.scenes import scene, snr_db

RATE = 16000
STEPS = ("resolutions", "gate", "refine", "restore")


def steps_of(changes=None, name="rcscme-plus"):
    method = find_method(name)
    return in_order(method.build(method.settings(changes)))


def identity(step):
    return step.run, tuple(step.settings.items()), tuple(map(identity, step.inputs))


def results_of(mixture, changes):
    results = {}
    for step in steps_of(changes):
        inputs = [results[earlier.name] for earlier in step.inputs] or [Block(mixture, RATE)]
        results[step.name] = step.run(*inputs, **step.settings)
    return results


def test_it_is_the_default_and_has_the_steps_that_users_open():
    names = [step.name for step in steps_of({"resolutions.windows_ms": "128,256,128"})]
    assert DEFAULT_METHOD == "rcscme-plus"
    assert {"stft", "ilrma", "scm", "em", "audio"} <= set(names)
    assert len(names) == len(set(names))


def test_an_em_setting_changes_every_em_and_nothing_before_it():
    for old, new in zip(steps_of(), steps_of({"em.iterations": 20}), strict=True):
        assert (identity(old) == identity(new)) == (old.stage in ("stft", "ilrma", "scm")), old.name


def test_the_first_ilrma_is_shared_with_the_papers_method():
    ours, papers = ({step.name: step for step in steps_of(name=name)} for name in ("rcscme-plus", "rcscme"))
    assert identity(ours["ilrma"]) == identity(papers["ilrma"])


@pytest.mark.parametrize("off", [*((step,) for step in STEPS), STEPS])
def test_each_step_can_be_turned_off(off):
    mixture, target = scene()
    output = rcscme.enhance(mixture, RATE, settings={f"{step}.enabled": False for step in off})
    assert 10 < snr_db(output, rcscme.enhance(mixture, RATE)) < 60
    assert snr_db(output, target) > 5


@pytest.mark.parametrize(
    ("seconds", "channels", "rate"), [(0.5, 2, 8000), (0.5, 16, 16000), (0.5, 3, 44100), (1, 4, 48000)]
)
def test_short_clips_gain_at_any_rate_and_channel_count(seconds, channels, rate):
    mixture, target = scene(0, seconds, channels, rate)
    assert snr_db(rcscme.enhance(mixture, rate), target) > 4


def test_auxiva_can_stand_in_for_ilrma_in_every_chain():
    changes = {"ilrma.model": "auxiva"}
    assert [step.settings["settings"].model for step in steps_of(changes) if step.stage == "ilrma"] == [
        "auxiva"
    ] * 2
    mixture, target = scene()
    assert snr_db(rcscme.enhance(mixture, RATE, settings=changes), target) > 5


def test_one_reference_is_a_column_of_all_channels():
    mixture, target = scene()
    settings = {"audio.reference_channel": 2}
    alone = rcscme.enhance(mixture, RATE, settings=settings)
    every = rcscme.enhance(mixture, RATE, settings=settings | {"audio.all_channels": True})
    np.testing.assert_allclose(every[:, 2], alone, atol=1e-5)
    assert snr_db(every[:, 0], target) > max(5, snr_db(alone, target) + 2)


def test_a_target_given_by_hand_is_the_same_talker_at_every_window():
    voices = [scene(seed, 3, 2, snr_db=40)[0] for seed in (0, 3)]
    voices[1] = voices[1][:, ::-1]  # from the other side
    found = []
    for target in (0, 1):
        results = results_of(sum(voices), {"scm.target": target})
        nearest = {
            np.argmax([np.corrcoef(results[name].samples[0], voice[:, 0])[0, 1] for voice in voices])
            for name in ("wiener", "wiener-256ms", "refine")
        }
        found.append(nearest)
    assert found in ([{0}, {1}], [{1}, {0}])


def test_a_noise_free_recording_comes_back():
    mixture, target = scene(snr_db=300)
    assert snr_db(rcscme.enhance(mixture, RATE), target) > 30


@pytest.mark.parametrize(
    ("group", "name", "least_gain"),
    [
        ("simulated", "12-traffic", 9.1),
        ("measured", "00-babble", 8.1),
        ("varied", "00-babble", 2.5),  # two microphones, 2.5 s, and the talker 5 dB under the babble
        ("varied", "21-babble", 0.8),  # at 20 dB, where the paper's method loses 15 dB
    ],
)
def test_real_scenes_reach_the_targets(data, group, name, least_gain):
    folder = data / "scenes" / group
    mixture, rate = soundfile.read(folder / "mixture" / f"{name}.flac")
    meter = SdrMeter(soundfile.read(folder / "target" / f"{name}.flac")[0])
    assert meter.sdr(rcscme.enhance(mixture, rate)) - meter.sdr(mixture[:, 0]) > least_gain
