import contextlib
import json
import re
import shutil

import numpy as np
import pytest
import soundfile
from prefect import flow

import rcscme
from rcscme import InputError, tasks
from rcscme.diarisation.talkers import NO_SPEECH
from rcscme.flows import meetings
from rcscme.flows.compare.flow import compare
from rcscme.flows.compare.trial import plan_trial
from rcscme.flows.run import Watcher, dry_run
from rcscme.flows.tracks import enhance_talkers
from rcscme.storage import open_stage
from rcscme.storage.corpus import CorpusOptions
from rcscme.tasks.request import Request
from tests import runs
from tests.core.diarisation.rooms import RATE, TURNS, conversation, talkers

pytestmark = pytest.mark.usefixtures("prefect_server")


def hear(samples, sample_rate):
    return "red door"


def run(corpus, output, **options):
    return runs.run(corpus, output, **{"method": "rcscme-plus", "diarise": True, **options})


def turns_in(rttm):
    lines = map(str.split, rttm.read_text().splitlines())
    return [(float(x[3]), round(float(x[3]) + float(x[4]), 3), x[7]) for x in lines]


def track(folder, name):
    return soundfile.read(folder / f"{name}.wav", dtype="float32")[0]


@pytest.fixture(scope="module")
def corpus(tmp_path_factory):
    folder = tmp_path_factory.mktemp("corpus")
    soundfile.write(folder / "team call.wav", conversation(), RATE, subtype="FLOAT")
    return folder


@pytest.fixture(scope="module")
def first_run(corpus, tmp_path_factory, prefect_server):
    run(corpus, output := tmp_path_factory.mktemp("out"), tracks=True, report=True)
    return output


@pytest.fixture
def output(corpus, first_run, tmp_path):
    run(
        corpus,
        tmp_path / "out",
        tracks=True,
        cache=str(shutil.copytree(first_run / "cache", tmp_path / "out/cache")),
    )
    return tmp_path / "out"


def test_a_run_the_command_and_the_array_calls_give_the_same_turns_and_tracks(corpus, first_run, tmp_path):
    turns = rcscme.diarise(conversation(), RATE)
    enhance_talkers([str(corpus / "team call.wav")], str(tmp_path), None, None, "rcscme-plus", {})
    assert turns_in(first_run / "rttm") == turns_in(tmp_path / "rttm") == turns
    for name, expected in rcscme.enhance(conversation(), RATE, turns=turns).items():
        np.testing.assert_allclose(track(first_run / "tracks/team call", name), expected, atol=1e-6)
        np.testing.assert_allclose(track(tmp_path, name), expected, atol=1e-6)
    rows = runs.rows(first_run).values()
    assert sorted((float(x["start"]), float(x["end"]), x["speaker"]) for x in rows) == turns
    assert {x["recording"] for x in rows} == {"team call"}


def test_the_estimate_is_that_of_a_meeting_before_its_turns_are_known(corpus, first_run, tmp_path):
    plan, _ = dry_run(Request(str(corpus), str(tmp_path), "rcscme-plus", diarise=True))
    (estimate,) = (line for line in plan.remarks if "not counting the diarisation" in line)
    stored = [path for path in first_run.glob("cache/*/??/**/*") if "diarisation" not in path.parts]
    assert estimate.endswith(f" in {len(stored)} files.")


def test_its_stages_open(first_run):
    activity = open_stage(first_run, "team call", "diarisation").activity
    assert activity.dims == ("talker", "frame")
    assert activity.sel(frame=4.0, method="nearest").values.tolist() == [True, True, False]
    assert "spectrogram" in open_stage(first_run, next(iter(runs.rows(first_run))), "stft")


def test_later_settings_and_the_number_of_speakers_find_no_speech_again(corpus, output):
    assert run(corpus, output, tracks=True)["workers"] == 0
    changed = run(corpus, output, settings={"turns.iterations": 2})
    assert changed["stages"]["diarisation"] == {"computed": 0, "cached": 1}
    assert runs.computed(changed)["audio"] == 4
    assert "diarisation" not in runs.computed(run(corpus, output, speakers=2, tracks=True))
    assert talkers(turns_in(output / "rttm")) == 2
    assert sorted(path.name for path in (output / "tracks/team call").iterdir()) == [
        "speaker1.wav",
        "speaker2.wav",
    ]


def test_its_rttm_can_be_passed_back_and_corrections_are_never_lost(corpus, output):
    given = {"options": CorpusOptions(rttm=str(output / "rttm")), "tracks": True}
    assert run(corpus, output, diarise=False, **given)["workers"] == 0
    corrected = (output / "rttm").read_text().replace("speaker3", "Zoe")
    (output / "rttm").write_text(corrected)
    assert not runs.computed(run(corpus, output, diarise=False, **given))
    assert (output / "tracks/team call/Zoe.wav").exists()
    with pytest.raises(InputError, match="would overwrite the file that --rttm names"):
        run(corpus, output, **given)
    run(corpus, output)
    assert (output / "rttm.old").read_text() == corrected


def test_labels_are_the_reference_and_do_not_steer(corpus, first_run, tmp_path):
    pytest.importorskip("whisper_normalizer")
    folder, labels = (
        tmp_path / "kaldi",
        [*TURNS[:2], TURNS[2]._replace(speaker="A"), TURNS[3]._replace(start=10.5)],
    )
    folder.mkdir()
    (folder / "wav.scp").write_text(f"m {shutil.copy(corpus / 'team call.wav', tmp_path / 'm.wav')}\n")
    for name, line in {"segments": "m {0} {1}", "utt2spk": "{2}", "text": "red door"}.items():
        (folder / name).write_text("".join(f"u{n} {line.format(*x)}\n" for n, x in enumerate(labels)))
    facts = run(folder, tmp_path / "out", asr=f"{__name__}:hear", cache=str(first_run / "cache"))
    assert turns_in(tmp_path / "out/rttm") == turns_in(first_run / "rttm")
    # Of 9.5 s outside the collars, C's 2 s are labelled as A's. Two words are missed, and two are added.
    assert facts["mean_scores"]["der"] == pytest.approx(100 * 2 / 9.5, abs=4)
    assert facts["mean_scores"]["cpwer"] == 50
    assert not any("no word error rate" in line for line in facts["advice"])
    said = json.loads((tmp_path / "out/transcripts.seglst.json").read_text())
    assert [(x["start_time"], x["end_time"], x["speaker"]) for x in said] == turns_in(first_run / "rttm")
    assert (tmp_path / "out/transcripts.txt").read_text().count("speaker1: red door") == 2


def test_a_long_recording_is_done_in_shares_beside_noise_and_a_bad_file(tmp_path, monkeypatch):
    monkeypatch.setattr(meetings, "_SHARE_LOAD", 20.0)
    audio = conversation([*TURNS[:2], TURNS[0]._replace(start=25, end=28)], 29, channels=3)
    soundfile.write(tmp_path / "long.wav", audio, RATE, subtype="FLOAT")
    soundfile.write(tmp_path / "noise.wav", conversation([], 2), RATE)
    soundfile.write(tmp_path / "mono.wav", audio[:RATE, 0], RATE)
    facts = run(tmp_path, tmp_path / "out", until="stft")
    assert turns_in(tmp_path / "out/rttm") == rcscme.diarise(audio, RATE)
    rows = runs.rows(tmp_path / "out")
    assert (rows["noise"]["status"], rows["mono"]["status"]) == ("ok", "failed")
    assert NO_SPEECH in rows["noise"]["message"]
    assert "is mono" in rows["mono"]["message"]
    assert facts["stages"]["diarisation"] == {"computed": 2, "cached": 0}


def test_the_task_goes_between_load_and_stft(corpus, first_run, tmp_path):
    @flow
    def mine():
        turns = tasks.diarise(tasks.load(corpus, tmp_path, cache=first_run / "cache"))
        assert turns.open("team call").activity.sizes["talker"] == 3
        tasks.write_audio(tasks.em(tasks.stft(turns)))

    mine()
    assert runs.audio(tmp_path) == runs.audio(first_run)


@pytest.mark.parametrize("speakers", [0, 2.5, "2", True])
def test_a_number_of_speakers_must_be_one(speakers):
    with pytest.raises(InputError, match="number of speakers"):
        rcscme.diarise(conversation([], 1), RATE, speakers)


def test_speakers_needs_diarise(corpus, tmp_path):
    with pytest.raises(InputError, match="Add --diarise"):
        run(corpus, tmp_path, diarise=False, speakers=2)


def test_a_comparison_diarises_once_and_pairs_the_turns(corpus, first_run, tmp_path):
    request = Request(str(corpus), str(tmp_path), cache=str(first_run / "cache"), workers=1, diarise=True)
    trial = plan_trial(request, ["rcscme-plus"], {"turns.iterations": ["5", "1"]}, 1)
    comparison, summary = compare(trial, lambda variant: contextlib.nullcontext(Watcher()))
    assert [[row.id for row in each.rows] for each in comparison.runs.values()] == [
        list(runs.rows(first_run))
    ] * 2
    assert all(each.summary["stages"]["diarisation"]["computed"] == 0 for each in comparison.runs.values())
    assert (summary["sample"]["recordings"], summary["sample"]["of"]) == (1, 1)
    assert "--diarise" in trial.command(trial.variants[0])


def test_the_report_draws_a_lane_for_each_talker(first_run):
    page = (first_run / "report.html").read_text()
    assert re.findall(r'aria-label="The turns of (\w+)"', page) == ["speaker1", "speaker2", "speaker3"]
