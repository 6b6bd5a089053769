import numpy as np
import pytest

from rcscme import InputError
from rcscme.simulation import (
    ImpulseResponses,
    Mixer,
    SceneSettings,
    as_played,
    microphone_offsets,
    mix,
    noise_angles,
    simulate_room,
    spread_excerpts,
)
from tests.scenes import snr_db


def test_the_default_is_the_papers_scene():
    scene = SceneSettings()
    np.testing.assert_allclose(noise_angles(scene), np.arange(-90, 91, 10), atol=1e-12)
    np.testing.assert_allclose(np.diff(microphone_offsets(scene), axis=0), [[0.0215, 0]] * 3)


def test_a_ring_keeps_its_spacing_and_a_full_circle_has_no_place_twice():
    scene = SceneSettings(array="ring", microphones=6, spacing_m=0.05, noise_arc=360, noise_places=4)
    offsets = microphone_offsets(scene)
    np.testing.assert_allclose(np.linalg.norm(offsets - np.roll(offsets, 1, 0), axis=1), 0.05)
    assert sorted(noise_angles(scene) % 360) == [0, 90, 180, 270]


def test_the_direct_sound_arrives_as_the_geometry_says():
    pytest.importorskip("pyroomacoustics")
    scene = SceneSettings(t60_s=0, microphones=2, spacing_m=0.343, directions=(0, 90), noise_places=1)
    arrivals = {name: np.abs(taps).argmax(1) for name, taps in simulate_room(scene).talker.items()}
    assert np.diff(arrivals["0deg"]) == 0
    assert np.diff(arrivals["90deg"]) == -16  # a millisecond


def test_the_room_rings_for_about_its_t60():
    acoustics = pytest.importorskip("pyroomacoustics")
    response = simulate_room(SceneSettings(directions=(0,), noise_places=1)).talker["0deg"][0]
    assert acoustics.experimental.measure_rt60(response, 16000, decay_db=20) == pytest.approx(0.2, abs=0.05)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"noise_m": 3}, "noise source would stand outside"),
        ({"height_m": 3}, "Lower height_m"),
        ({"t60_s": 0.01}, "No walls absorb"),
        ({"t60_s": 1.5}, "the limit is"),
        ({"room_m": "4,4"}, "width, a depth and a height"),
        ({"directions": "0,0"}, "twice"),
        ({"snr": 3}, "Did you mean 'snr_db'"),
        ({"microphones": 1}, "from 2 to 16"),
    ],
)
def test_an_impossible_scene_is_refused(changes, message):
    pytest.importorskip("pyroomacoustics")
    with pytest.raises(InputError, match=message):
        simulate_room(SceneSettings().updated(changes))


def test_images_are_convolutions_mixed_at_the_snr():
    random = np.random.default_rng(0)
    responses = ImpulseResponses(
        {"here": random.standard_normal((2, 30))}, list(random.standard_normal((3, 2, 50)))
    )
    mixer, speech = Mixer(responses, 1000), random.standard_normal(900)
    image = mixer.talker_image(speech, "here")
    assert snr_db(image[:, 1], np.convolve(speech, responses.talker["here"][1])[:900]) > 100
    mixture, target = mix(image, mixer.noise_image([random.standard_normal(5000)], random), 7)
    assert mixture.shape == (900, 2)
    assert snr_db(mixture[:, 0], target) == pytest.approx(7, abs=1e-3)
    assert np.abs(mixture).max() < 1


def test_excerpts_of_one_clip_are_unrelated_and_equally_loud():
    random = np.random.default_rng(0)
    excerpts = np.array(spread_excerpts([0.01 * random.standard_normal(3000)], 5, 4000, random))
    np.testing.assert_allclose(excerpts @ excerpts.T / 4000, np.eye(5), atol=0.1)


def test_offset_and_rumble_are_not_played():
    time = np.arange(32000) / 16000
    clip = 1 + np.sin(2 * np.pi * 10 * time) + 0.1 * np.sin(2 * np.pi * 200 * time)
    assert np.mean(as_played(clip, SceneSettings())[4000:] ** 2) == pytest.approx(0.005, rel=0.01)
    np.testing.assert_array_equal(as_played(clip, SceneSettings(lowest_hz=0)), clip)
