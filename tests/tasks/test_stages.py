"""The public stage tasks, chained by hand as a user would."""

import pickle
import runpy
import shutil

import numpy as np
import pytest
import soundfile
import xarray as xr
from prefect import flow
from prefect.task_runners import ProcessPoolTaskRunner, ThreadPoolTaskRunner
from prefect_dask import DaskTaskRunner

import rcscme
from rcscme.methods import METHODS
from rcscme.tasks import StageError, em, evaluate, ilrma, load, reading, scm, stft, write_audio
from tests import meetings, runs
from tests.own_methods import write_method
from tests.runs import RATE, audio, computed, make_corpus

QUICK = {"ilrma.iterations": 5, "mnmf.iterations": 2, "blocks.length_s": 4, "blocks.overlap_s": 0.5}
TURNS = [(0.2, 2.6, "A"), (2.0, 4.8, "B")]
CHAIN = (stft, ilrma, scm, em, write_audio, evaluate)


def through(handle, stages=CHAIN, carry=lambda handle: handle):
    """With no task runs, which have their own tests."""
    for stage in stages:
        handle = stage.fn(carry(handle))
    return handle


def sent(handle):
    return pickle.loads(pickle.dumps(handle))


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    """A manifest with a short recording, a long one, a segment and two turns."""
    folder = tmp_path_factory.mktemp("mixed")
    make_corpus(folder, 1, seconds=1)
    make_corpus(folder, 1, seconds=6.5, first_seed=1)
    soundfile.write(folder / "m.wav", meetings.meeting(TURNS, 5, channels=3)[0], meetings.RATE, "FLOAT")
    lines = ["short,mixture/0.wav,,,", "long,mixture/1.wav,,,", "part,mixture/0.wav,0.2,0.9,"]
    lines += [f"{speaker},m.wav,{start},{end},talker-{speaker}" for start, end, speaker in TURNS]
    (folder / "list.csv").write_text("\n".join(["id,path,start,end,speaker", *lines]))
    return folder / "list.csv"


@pytest.mark.parametrize("method", METHODS)
def test_chained_by_hand_every_method_gives_the_bits_and_the_cache_of_a_run(
    prefect_server, mixed, tmp_path, method
):
    done = through(load.fn(mixed, tmp_path / "hand", method=method, settings=QUICK))
    assert (done.ids, done.failed) == (["short", "long", "part", "A", "B"], {})
    cache = str(tmp_path / "hand/cache")
    assert computed(runs.run(mixed, tmp_path / "run", method=method, settings=QUICK, cache=cache)) == {}
    assert audio(tmp_path / "hand") == audio(tmp_path / "run")
    expected = rcscme.enhance(soundfile.read(mixed.parent / "mixture/1.wav")[0], RATE, method, settings=QUICK)
    np.testing.assert_array_equal(soundfile.read(tmp_path / "hand/audio/long.wav")[0], expected)


@pytest.mark.parametrize("keep", ["default", "lean"])
def test_handles_that_are_pickled_or_too_large_for_memory_give_the_same_bits(
    mixed, tmp_path, monkeypatch, keep
):
    def start(name):
        return load.fn(mixed, tmp_path / name, method="rcscme", settings=QUICK, keep=keep)

    through(start("live"))
    assert len(pickle.dumps(through(start("sent"), CHAIN[:2]))) < 20_000
    through(start("sent"), carry=sent)
    monkeypatch.setattr(reading, "GROUP_SAMPLES", 1)
    through(start("large"))
    assert audio(tmp_path / "live") == audio(tmp_path / "sent") == audio(tmp_path / "large")


@pytest.mark.parametrize("runner", ["threads", pytest.param("processes", marks=pytest.mark.slow), "dask"])
def test_tasks_are_submitted_and_mapped_on_each_runner(prefect_server, cluster, tmp_path, runner):
    corpus, chosen = (
        make_corpus(tmp_path, 2, seconds=1),
        {
            "threads": ThreadPoolTaskRunner(2),
            "processes": ProcessPoolTaskRunner(1),
            "dask": DaskTaskRunner(address=cluster),
        },
    )

    @flow(task_runner=chosen[runner])
    def mine(paths, output, references):
        handles = load.submit(paths, output, method="rcscme", references=references).result().split(2)
        for stage in (stft, ilrma, scm, em, write_audio, evaluate):
            handles = stage.map(handles)
        return [row for handle in handles.result() for row in handle.rows]

    rows = mine(sorted(corpus.iterdir()), tmp_path / "out", tmp_path / "target")
    assert [(row["id"], row["sdr_improvement"] > 2) for row in rows] == [("0", True), ("1", True)]
    runs.run(corpus, tmp_path / "run")
    assert audio(tmp_path / "out") == audio(tmp_path / "run")


@pytest.mark.parametrize("name", ["short", "B"])
@pytest.mark.parametrize("carry", [lambda handle: handle, sent])
def test_replacing_a_stage_changes_that_recording_alone_and_spoils_no_cache(mixed, tmp_path, name, carry):
    out = tmp_path / "out"
    demixed = through(load.fn(mixed, out, method="rcscme", settings=QUICK, keep="lean"), CHAIN[:2])
    data = carry(demixed).open(name)
    assert data.demixing.dims == ("frequency", "source", "channel")
    through(demixed.replace(name, data.transpose()), CHAIN[2:], carry)
    plain = audio(out)
    data.demixing.values[:] = np.eye(data.sizes["source"])
    changed = demixed.replace(name, data)
    xr.testing.assert_equal(carry(changed).open(name).demixing, data.demixing)
    through(changed, CHAIN[2:], carry)
    assert [file for file, content in audio(out).items() if content != plain[file]] == [f"{name}.wav"]
    through(demixed, CHAIN[2:], carry)
    assert audio(out) == plain
    through(load.fn(mixed, tmp_path / "other", out / "cache", "rcscme", QUICK))
    assert audio(tmp_path / "other") == plain


def test_scores_follow_a_replaced_stage_and_a_lost_replacement_is_an_error(tmp_path):
    corpus, out = make_corpus(tmp_path, 1), tmp_path / "out"
    modelled = through(load.fn(corpus, out, method="rcscme", references=tmp_path / "target"), CHAIN[:4])
    before = through(modelled, CHAIN[4:]).open("0")
    data = modelled.open("0")
    deaf = modelled.replace("0", data.assign(target_variance=data.target_variance * 1e6))
    assert through(deaf, CHAIN[4:]).open("0").sdr < before.sdr - 1
    for stage in ("em", "audio"):
        shutil.rmtree(out / "cache" / stage)
    with pytest.raises(StageError, match="has left the cache"):
        write_audio.fn(deaf)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda data: data.isel(frequency=slice(1, None)), "must have"),
        (lambda data: data.drop_vars("demixing"), "lacks the variable 'demixing'"),
        (lambda data: data.assign(demixing=data.demixing * np.nan), "NaN"),
        (lambda data: data.assign(bases=data.bases * 1j), "must hold float"),
        (lambda data: data.isel(frequency=slice(None, None, -1)), "coordinate 'frequency' has changed"),
        (lambda data: data.demixing, "takes an xarray.Dataset"),
    ],
)
def test_a_dataset_that_does_not_fit_is_refused(tmp_path, change, said):
    demixed = through(
        load.fn(make_corpus(tmp_path, 1, 1), tmp_path / "out", None, "rcscme", QUICK), CHAIN[:2]
    )
    with pytest.raises(rcscme.InputError, match=said):
        demixed.replace("0", change(demixed.open("0")))


def test_blocks_say_where_they_start_and_turns_of_the_default_method_open_too(mixed, tmp_path):
    demixed = through(load.fn(mixed, tmp_path / "out", settings=QUICK), CHAIN[:2])
    first, second = (demixed.open("long", block) for block in (0, 1))
    assert (first.start_s, second.blocks, 2.5 < second.start_s < 3.5) == (0, 2, True)
    assert demixed.open("part").start_s == 0.2
    assert demixed.open("long", step="ilrma-256ms").sizes["frequency"] == 2049
    assert "does not come from it" in demixed.open("A").note
    with pytest.raises(rcscme.InputError, match="takes no step 'ilrma' here"):
        demixed.replace("A", demixed.open("A"))


def test_a_bad_recording_fails_alone_and_stages_out_of_order_are_refused(tmp_path):
    corpus = make_corpus(tmp_path, 1, 1)
    (corpus / "bad.wav").write_text("no audio")
    demixed = through(load.fn(corpus, tmp_path / "out", None, "rcscme", QUICK), CHAIN[:2])
    assert (demixed.ids, list(demixed.failed)) == (["0", "bad"], ["bad"])
    for call, said in (
        (lambda: demixed.open("bad"), "has failed"),
        (lambda: stft.fn(demixed), "comes before ilrma"),
        (lambda: evaluate.fn(demixed), "write_audio"),
        (lambda: load.fn([corpus / "bad.wav"], tmp_path / "out"), "Every recording failed in load"),
    ):
        with pytest.raises(rcscme.InputError, match=said):
            call()
    soundfile.write(corpus / "0.wav", soundfile.read(corpus / "0.wav")[0] / 2, RATE, "FLOAT")
    with pytest.raises(StageError, match="has changed since it was loaded"):
        scm.fn(sent(demixed))


def test_a_method_object_works_and_an_edit_to_its_module_gives_new_audio(tmp_path):
    corpus, levels = make_corpus(tmp_path, 1, 1), []
    for gain in (0.5, 0.1):
        write_method(tmp_path, gain)
        method = runpy.run_path(str(tmp_path / "my_method.py"))["METHOD"]
        through(load.fn(corpus, tmp_path / "out", method=method))
        levels.append((written := soundfile.read(tmp_path / "out/audio/0.wav")[0]).std())
        np.testing.assert_array_equal(
            written, rcscme.enhance(soundfile.read(corpus / "0.wav")[0], RATE, method)
        )
    assert levels[0] == pytest.approx(5 * levels[1])


def test_a_group_of_many_talkers_holds_fewer_chunks(tmp_path, monkeypatch):
    def groups(talkers):
        lines = [f"t{n},m.wav,{n / 2},{n / 2 + 0.5},s{n % talkers}\n" for n in range(80)]
        (tmp_path / "list.csv").write_text("id,path,start,end,speaker\n" + "".join(lines))
        loaded = load.fn(tmp_path / "list.csv", tmp_path / "out", settings=grid)
        return sum(block.live is not None for block in loaded.blocks.values())

    grid = {"turns.stretch_s": 8, "turns.context_s": 3}
    soundfile.write(tmp_path / "m.wav", np.random.default_rng(0).normal(size=(40 * RATE, 2)) / 9, RATE)
    monkeypatch.setattr(reading, "GROUP_SAMPLES", 40 * RATE * 10)
    assert groups(40) <= 2 < 5 <= groups(2)
