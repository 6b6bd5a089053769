import numpy as np
import pytest
import soundfile

import rcscme
from rcscme.flows.tracks import enhance_talkers
from tests.meetings import RATE, meeting

TURNS = [(0.5, 3.0, "A"), (2.0, 4.5, "B"), (4.0, 6.0, "C")]


def rttm(folder, speakers, recording="m"):
    turns = zip(TURNS, speakers, strict=True)
    lines = [f"SPEAKER {recording} 1 {a} {b - a} <NA> <NA> {name} <NA> <NA>\n" for (a, b, _), name in turns]
    (folder / "m.rttm").write_text("".join(lines))
    return str(folder / "m.rttm")


@pytest.fixture
def audio(tmp_path):
    samples = meeting(TURNS, 6)[0]
    soundfile.write(tmp_path / "m.wav", samples, RATE, "FLOAT")
    return samples


def talkers(folder, output, speakers="ABC"):
    return enhance_talkers([str(folder / "m.wav")], str(output), rttm(folder, speakers), None, "gss", {})


def test_each_talker_gets_the_track_that_the_array_call_gives(cli, audio, tmp_path):
    result = cli("enhance", tmp_path / "m.wav", "--rttm", rttm(tmp_path, "ABC"), "-o", tmp_path / "out")
    assert result.returncode == 0, result.stderr
    for name, track in rcscme.enhance(audio, RATE, turns=TURNS).items():
        np.testing.assert_array_equal(soundfile.read(tmp_path / "out" / f"{name}.wav")[0], track)
        assert f"{name}.wav" in result.stdout


@pytest.mark.parametrize(
    "names",
    [["../up", "ann", "Ann"], ["a" * 238, "A" * 238, "/".join(["b" * 200] * 2)], ["<NA>", "unknown", "B"]],
)
def test_any_names_give_distinct_files_inside_the_folder(audio, tmp_path, names):
    talkers(tmp_path, tmp_path / "out", names)
    assert len({path.name.casefold() for path in (tmp_path / "out").glob("*.wav")}) == 3
    assert sorted(path.name for path in tmp_path.iterdir()) == ["m.rttm", "m.wav", "out"]


def test_a_track_never_replaces_the_input_and_the_output_is_a_folder(audio, tmp_path):
    with pytest.raises(rcscme.InputError, match="inputs are never overwritten"):
        talkers(tmp_path, tmp_path, "mBC")
    with pytest.raises(rcscme.InputError, match="-o must name a folder"):
        talkers(tmp_path, tmp_path / "talker.wav")


def test_each_talker_is_taken_at_the_channel_that_the_turns_name(audio, tmp_path):
    lines = [
        f"SPEAKER m {n} {a} {b - a} <NA> <NA> {who} <NA> <NA>\n"
        for n, (a, b, who) in zip("131", TURNS, strict=True)
    ]
    (tmp_path / "m.rttm").write_text("".join(lines))
    written = enhance_talkers(
        [str(tmp_path / "m.wav")], str(tmp_path / "out"), str(tmp_path / "m.rttm"), None, "gss", {}
    )
    assert written.channels == (0, 2)
    for name, channel in (("A", 0), ("B", 2)):
        tracks = rcscme.enhance(
            audio, RATE, turns=TURNS, method="gss", settings={"audio.reference_channel": channel}
        )
        np.testing.assert_array_equal(soundfile.read(written.locations[name])[0], tracks[name])
