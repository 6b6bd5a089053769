"""Segments and labelled turns through the corpus flow."""

import functools
import json

import numpy as np
import pytest
import soundfile

import rcscme
from rcscme.flows.run import dry_run
from rcscme.storage import open_stage
from rcscme.tasks.request import Request
from tests import runs
from tests.meetings import RATE, SEATS, meeting, span_of
from tests.scenes import snr_db, talker

GRID = {"turns.stretch_s": 8, "turns.context_s": 3}
# The last turn is too long for one chunk.
TURNS = [(0.5, 4.0, "A"), (3.0, 7.0, "B"), (8.5, 12.0, "A"), (16.5, 20.0, "B"), (19.0, 37.0, "C")]


@pytest.fixture
def run(prefect_server):
    return functools.partial(runs.run, method="rcscme-plus", settings=GRID)


def manifest(folder, turns):
    lines = [f"t{n},m.wav,{start},{end},{speaker}\n" for n, (start, end, speaker) in enumerate(turns)]
    (folder / "turns.csv").write_text("id,path,start,end,speaker\n" + "".join(lines))
    return folder / "turns.csv"


def saved(folder, *arguments, **options):
    audio, sounds = meeting(*arguments, **options)
    soundfile.write(folder / "m.wav", audio, RATE, "FLOAT")
    return audio, sounds


def heard(out, id):
    return soundfile.read(out / "audio" / f"{id}.wav", dtype="float32")[0]


def test_turns_share_chunks_and_a_corrected_turn_computes_only_its_own(run, tmp_path):
    (audio, sounds), out = saved(tmp_path, TURNS, 38, channels=3), tmp_path / "out"
    assert runs.computed(run(manifest(tmp_path, TURNS), out)) == {"stft": 5, "em": 5, "audio": 5}
    assert {row["message"] for row in runs.rows(out).values()} == {""}
    assert len(runs.stores(out, "audio")) == 5
    masks = open_stage(out, "t4", "em", block=1)
    assert (masks.attrs["blocks"], masks.masks.dims) == (3, ("source", "frequency", "frame"))
    tracks = rcscme.enhance(audio, RATE, settings=GRID, turns=TURNS)
    np.testing.assert_array_equal(heard(out, "t1"), tracks["B"][span_of(TURNS[1])])
    assert min(snr_db(heard(out, f"t{n}"), sound) for n, sound in enumerate(sounds)) > 10

    before = runs.audio(out)
    assert runs.computed(run(manifest(tmp_path, [(0.4, 4.0, "A"), *TURNS[1:]]), out))["em"] == 2
    assert {name for name, content in runs.audio(out).items() if content != before[name]} == {
        "t0.wav",
        "t1.wav",
    }
    assert len(runs.stores(out, "audio")) == 6
    renamed = [(start, end, speaker.lower()) for start, end, speaker in TURNS]
    assert runs.computed(run(manifest(tmp_path, renamed), out, keep="lean")) == {}
    assert runs.audio(out) == before


def test_a_bad_turn_fails_alone_and_an_empty_one_says_so(run, tmp_path):
    saved(tmp_path, TURNS[:2], 12)
    out, turns = tmp_path / "out", [*TURNS[:2], (8, 10, "C"), (11, 12.2, "A"), (30, 32, "B")]
    listed = manifest(tmp_path, turns)
    with listed.open("a") as file:
        file.write("lost-a,lost.wav,0,2,A\nlost-b,lost.wav,1,3,B\nwhole,m.wav,,,\n")
    run(listed, out, method="ilrma")
    rows = runs.rows(out)
    assert [id for id, row in rows.items() if row["status"] == "failed"] == ["t4", "lost-a", "lost-b"]
    assert "does not lie within the audio, which has 12 s" in rows["t4"]["message"]
    assert "lost.wav" in rows["lost-b"]["message"]
    assert ["no speech" in rows[id]["message"] for id in ("t0", "t1", "t2")] == [False, False, True]
    assert "cut there" in rows["t3"]["message"]
    assert len(heard(out, "t3")) == RATE
    assert len(heard(out, "whole")) == 12 * RATE


def test_a_segment_without_a_label_holds_whoever_speaks_in_it(run, tmp_path):
    turns = [(0, 3.8, "A"), (4, 5, "B"), (5.2, 25, "A")]
    (_, sounds), out = (
        saved(tmp_path, turns, 28, channels=3, seats=[SEATS[n] for n in "ABA"]),
        tmp_path / "out",
    )
    run(manifest(tmp_path, [(start, end, "") for start, end, _ in turns]), out, method="rcscme")
    assert min(snr_db(heard(out, f"t{n}"), sound) for n, sound in enumerate(sounds)) > 10
    assert open_stage(out, "t1", "stft").attrs["length"] < 2 * RATE


def test_a_cut_that_names_a_headset_keeps_its_talker_at_their_level(run, tmp_path):
    random, length = np.random.default_rng(0), 4 * RATE
    a, b = (0.05 * talker(random, length, RATE) for _ in "ab")
    b[: length // 2] = 0
    audio = np.c_[a + np.roll(b, 20) / 20, b + np.roll(a, 20) / 20] + random.normal(size=(length, 2)) / 1000
    soundfile.write(tmp_path / "m.wav", audio, RATE, "FLOAT")
    sources = [{"type": "file", "channels": [0, 1], "source": str(tmp_path / "m.wav")}]
    recording = {"id": "m", "sources": sources, "sampling_rate": RATE, "num_samples": length, "duration": 4}
    cut = {"id": "b", "start": 2, "duration": 2, "channel": 1, "recording": recording, "type": "MonoCut"}
    (tmp_path / "cuts.jsonl").write_text(json.dumps(cut | {"supervisions": []}))
    run(tmp_path / "cuts.jsonl", tmp_path / "out")
    assert snr_db(heard(tmp_path / "out", "b"), b[length // 2 :]) > 15
    assert runs.rows(tmp_path / "out")["b"]["reference_channel"] == "1"


def test_stopping_early_keeps_audio_listed_until_its_labels_change(run, tmp_path):
    turns, out = TURNS[:2], tmp_path / "out"
    saved(tmp_path, turns, 8, channels=2)
    run(manifest(tmp_path, turns), out)
    listed = (out / "wav.scp").read_text()
    for changed in ({"turns.iterations": 2}, {"blocks.length_s": 9}, {"microphones.align": False}):
        run(tmp_path / "turns.csv", out, until="stft", settings=GRID | changed)
        assert (out / "wav.scp").read_text() == listed
        assert all("an earlier run's" in row["message"] for row in runs.rows(out).values())
    run(manifest(tmp_path, [turns[0], (3.5, 7.0, "B")]), out, until="stft")
    assert (out / "wav.scp").read_text() == ""
    assert all("earlier audio is not listed" in row["message"] for row in runs.rows(out).values())


def test_turns_count_in_no_stage_that_they_lack(run, tmp_path):
    saved(tmp_path, TURNS[:2], 8, channels=2)
    corpus, out = manifest(tmp_path, [*TURNS[:2], (7.0, 8.0, "")]), tmp_path / "out"
    plan, computing = dry_run(Request(str(corpus), str(out), until="ilrma"))
    assert computing == {"stft": 3, "ilrma": 1}
    assert "no stage ilrma for some of these recordings" in plan.remarks[0]
    assert run(corpus, out)["stages"]["ilrma"] == {"computed": 1, "cached": 0}


@pytest.mark.parametrize("keep", ["default", "lean"])
def test_with_turns_a_change_to_the_em_reuses_ilrma(run, tmp_path, keep):
    (audio, _), out, changed = (
        saved(tmp_path, TURNS[:2], 8, channels=3),
        tmp_path / "out",
        {"em.iterations": 3},
    )
    assert runs.computed(run(manifest(tmp_path, TURNS[:2]), out, method="rcscme", keep=keep))["ilrma"] == 2
    facts = run(tmp_path / "turns.csv", out, method="rcscme", keep=keep, settings=GRID | changed)
    assert (facts["stages"]["ilrma"], runs.computed(facts)["em"]) == ({"computed": 0, "cached": 2}, 2)
    tracks = rcscme.enhance(audio, RATE, "rcscme", settings=GRID | changed, turns=TURNS[:2])
    np.testing.assert_array_equal(heard(out, "t1"), tracks["B"][span_of(TURNS[1])])


@pytest.mark.parametrize("method", ["rcscme", "rcscme-plus"])
def test_a_turn_has_the_stages_that_it_had_in_the_first_release(run, tmp_path, method):
    saved(tmp_path, TURNS[:2], 8, channels=3)
    run(manifest(tmp_path, TURNS[:2]), out := tmp_path / "out", method=method)
    assert open_stage(out, "t0", "ilrma").demixing.dims == ("frequency", "source", "channel")
    first, second = (open_stage(out, name, "scm") for name in ("t0", "t1"))
    assert (first.steering.dims, first.attrs["target"] in range(3)) == (("frequency", "channel"), True)
    assert not np.allclose(first.steering, second.steering)
    assert ("note" in first.attrs) == (method == "rcscme-plus")
    assert [runs.rows(out)["t1"][name] for name in ("speaker", "start", "end")] == ["B", "3.0000", "7.0000"]
