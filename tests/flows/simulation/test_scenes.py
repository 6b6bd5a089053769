import numpy as np
import pytest
import soundfile

from rcscme import InputError
from rcscme.flows.simulation.dry_audio import find_sources, read_clip, read_responses
from rcscme.flows.simulation.scenes import Materials, Simulation, find_talkers_and_noises
from rcscme.simulation import SceneSettings
from tests.materials import SMALL_SCENE, make_materials, save
from tests.scenes import snr_db

SCENE = SceneSettings().updated(SMALL_SCENE)


@pytest.fixture
def materials(tmp_path):
    return make_materials(tmp_path)


def written(materials, folder, noises=None, **changes):
    scenes = list(Simulation(materials, SCENE.updated(changes), noises).write(str(folder)))
    return {scene: soundfile.read(scene.location(str(folder), "mixture"))[0] for scene in scenes}


def test_jnas_and_demand_layouts_give_a_talker_or_a_noise_for_each_folder(materials):
    talkers, noises = find_talkers_and_noises(materials, SCENE)
    assert [len(paths) for paths in talkers.values()] == [2, 2]
    assert list(noises) == ["babble", "PSTATION", "street"]
    assert [path.rpartition("/")[2] for path in noises["PSTATION"][0]] == ["ch01.wav"]
    assert len(noises["babble"]) == 2
    assert not any(voice in talkers.values() for voice in noises["babble"])
    assert list(find_sources(f"{materials.noise}/PSTATION", "noise")) == ["PSTATION"]
    assert list(find_sources(f"{materials.noise}/street.ogg", "noise")) == ["street"]


@pytest.mark.parametrize(("name", "rate"), [("a.wav", 8000), ("a.mp3", 44100), ("a.ogg", 48000)])
def test_a_clip_keeps_its_pitch_at_any_rate(tmp_path, name, rate):
    tone = 0.5 * np.sin(2 * np.pi * 440 * np.arange(2 * rate) / rate)
    clip = read_clip([save(tmp_path / name, np.stack([tone, 0 * tone], 1), rate)], 16000, 1.0)
    assert len(clip) == 16000
    assert np.abs(np.fft.rfft(clip)).argmax() == 440


def test_every_scene_has_the_snr_that_was_asked_for(materials, tmp_path):
    scenes = written(materials, tmp_path / "out", snr_db=6)
    assert len(scenes) == 3 * 2 * 2
    for scene, mixture in scenes.items():
        target, rate = soundfile.read(scene.location(str(tmp_path / "out"), "target"))
        assert (mixture.shape, rate) == ((12000, 3), 8000)
        assert snr_db(mixture[:, 0], target) == pytest.approx(6, abs=0.01)


def test_the_seed_alone_decides_a_scene(materials, tmp_path):
    every = written(materials, tmp_path / "a", talkers=4)
    for scene, mixture in written(materials, tmp_path / "b", ["street"], talkers=4).items():
        np.testing.assert_array_equal(mixture, every[scene])
    for scene, mixture in written(materials, tmp_path / "c", talkers=4, seed=1).items():
        assert snr_db(mixture, every[scene]) < 10


def test_a_second_simulation_leaves_none_of_the_first_and_all_of_the_users(materials, tmp_path):
    written(materials, tmp_path / "out")
    own = tmp_path / "out/mixture/mine.wav"
    own.write_bytes(b"mine")
    scenes = written(materials, tmp_path / "out", ["street"], talkers=1)
    assert len(list((tmp_path / "out").rglob("*.wav"))) == 2 * len(scenes) + 1
    assert own.exists()


def test_a_corpus_that_is_not_ours_is_never_written_into(materials, tmp_path):
    (tmp_path / "out/mixture").mkdir(parents=True)
    with pytest.raises(InputError, match="another output folder"):
        written(materials, tmp_path / "out")


def test_the_talkers_responses_are_picked_by_pattern_and_kept_from_the_noise(materials):
    responses = read_responses(materials.responses, "place1*", SCENE.updated({"noise_places": 72}))
    assert list(responses.talker) == ["place1", "place10"]
    assert len(responses.noise) == 9
    assert list(read_responses(materials.responses, None, SCENE).talker) == ["place0", "place1"]


@pytest.mark.parametrize(
    ("path", "samples", "message"),
    [
        ("noise/quiet.wav", np.zeros(40000), "quiet.wav is silent"),
        ("noise/short.wav", np.full(400, 0.1), "short.wav has 0.05 s"),
        ("noise/broken.wav", np.full(40000, np.nan), "broken.wav"),
        ("speech/brief.wav", np.full(400, 0.1), "brief.wav gives its talker under 1 s"),
        ("rooms/place0.wav", np.full(400, 0.1), r"place0.wav has 1 channel\(s\)"),
    ],
)
def test_unusable_audio_is_named(materials, tmp_path, path, samples, message):
    save(tmp_path / path, samples, 8000, "FLOAT")
    with pytest.raises(InputError, match=message):
        Simulation(materials, SCENE.updated({"talkers": 9}))


def test_missing_materials_are_explained(materials, tmp_path):
    with pytest.raises(InputError, match="no folder of speech"):
        Simulation(Materials(str(tmp_path / "absent")), SCENE)
    with pytest.raises(InputError, match="none is left for babble"):
        Simulation(Materials(materials.speech), SCENE.updated({"talkers": 4}))
    with pytest.raises(InputError, match="Did you mean 'street'"):
        Simulation(materials, SCENE, ["stret"])
    with pytest.raises(InputError, match="0 would be the talker's"):
        read_responses(materials.responses, "nothing*", SCENE)
