import numpy as np
import pytest
import soundfile

from rcscme import InputError
from rcscme.storage.recording import Recording, Source
from rcscme.storage.references import References, open_reference

CLEAN = np.random.default_rng(0).integers(-9000, 9000, (16000, 3)) / 32768


@pytest.fixture
def segment(tmp_path):
    soundfile.write(tmp_path / "meeting.wav", -CLEAN, 16000)
    return Recording("s", (Source(str(tmp_path / "meeting.wav")),), 0.25, 0.5)


def test_references_are_found_by_id(tmp_path):
    (tmp_path / "d").mkdir()
    for name in ("d/a.FLAC", "d/a.txt", "b.ogg", "b.wav", "cafe\u0301.wav"):
        (tmp_path / name).touch()
    references = References(str(tmp_path))
    found = {id: references.find(Recording(id, ())) for id in ("d/a", "a", "b", "caf\xe9")}
    assert found == {
        "d/a": f"{tmp_path}/d/a.FLAC",
        "a": None,
        "b": f"{tmp_path}/b.wav",
        "caf\xe9": f"{tmp_path}/cafe\u0301.wav",
    }
    assert references.find(Recording("b", (), reference="/own.wav")) == "/own.wav"
    assert references.find(Recording("s", (Source("/x/b.flac"),), 0, 1)) == f"{tmp_path}/b.wav"
    assert References(None).find(Recording("b", ())) is None
    with pytest.raises(InputError, match="does not exist"):
        References(str(tmp_path / "typo"))


@pytest.mark.parametrize("stored", [CLEAN, CLEAN[:, 2], CLEAN[4000:8000], CLEAN[4000:8000, 2]])
def test_a_reference_lines_up_with_the_output(tmp_path, segment, stored):
    soundfile.write(tmp_path / "r.wav", stored, 16000)
    with open_reference(str(tmp_path / "r.wav"), segment, 16000, 4000, 2) as reference:
        assert np.array_equal(reference.read(0, 9000), CLEAN[4000:8000, 2:])


@pytest.mark.parametrize(
    ("stored", "rate", "cause"),
    [
        (None, 0, "does not exist"),
        (CLEAN, 8000, "8000 Hz"),
        (CLEAN[1:], 16000, "15999"),
        (CLEAN[:, :2], 16000, "2 channels"),
    ],
)
def test_an_unfit_reference_gives_the_reason(tmp_path, segment, stored, rate, cause):
    if stored is not None:
        soundfile.write(tmp_path / "r.wav", stored, rate)
    with pytest.raises(InputError, match=rf"The reference .*r\.wav.*{cause}"):
        open_reference(str(tmp_path / "r.wav"), segment, 16000, 4000, 2)
