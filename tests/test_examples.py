"""The flows in examples/, run as their docstrings say."""

from pathlib import Path

import numpy as np
import soundfile

import rcscme
from tests import runs
from tests.processes import Command
from tests.scenes import scene, snr_db

EXAMPLES = Path(__file__).parents[1] / "examples"


def run_example(name, *arguments):
    with Command("python", EXAMPLES / name, *arguments) as command:
        out, err = command.process.communicate(timeout=600)
    assert command.process.returncode == 0, err
    return out


def test_fetch_enhance_publish_takes_files_that_have_just_arrived(prefect_server, tmp_path):
    source = runs.make_corpus(tmp_path, 1)
    (source / "bad.wav").write_text("no audio")
    printed = run_example("fetch_enhance_publish.py", source, tmp_path / "work", tmp_path / "published")
    assert printed.split() == [f"{tmp_path}/published/audio/0.wav"]
    expected = rcscme.enhance(soundfile.read(source / "0.wav")[0], runs.RATE, "rcscme-wpe")
    np.testing.assert_array_equal(soundfile.read(printed.strip())[0], expected)


def test_own_step_changes_the_audio_and_keeps_the_talker(prefect_server, tmp_path):
    assert run_example("own_step.py", runs.make_corpus(tmp_path, 1), tmp_path / "out") == "0 ok audio/0.wav\n"
    (mixture, target), written = scene(0, 1.5), soundfile.read(tmp_path / "out/audio/0.wav")[0]
    assert not np.array_equal(written, rcscme.enhance(mixture, runs.RATE, "rcscme"))
    assert snr_db(written, target) > snr_db(mixture[:, 0], target) + 3


def test_own_method_lies_halfway(prefect_server, tmp_path):
    corpus, out = runs.make_corpus(tmp_path, 1), tmp_path / "out"
    runs.run(corpus, out)
    assert "ilrma" not in runs.computed(runs.run(corpus, out, method=f"{EXAMPLES}/own_method:HALFWAY"))
    ends = [
        rcscme.enhance(soundfile.read(corpus / "0.wav")[0], runs.RATE, name) for name in ("ilrma", "rcscme")
    ]
    np.testing.assert_allclose(soundfile.read(out / "audio/0.wav")[0], np.mean(ends, 0), atol=1e-5)
