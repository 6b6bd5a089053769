"""The corpus flow, with its tasks in this process."""

import functools
import os
import shutil
import weakref

import numpy as np
import pytest
import soundfile
import xarray as xr
import zarr

import rcscme
from rcscme.flows.run import dry_run
from rcscme.steps import STAGES
from rcscme.storage import open_corpus, open_stage
from rcscme.storage.output.lock import FolderBusyError, claim_output
from rcscme.tasks import reading, writing
from rcscme.tasks.request import Request
from tests import runs
from tests.processes import ask_prefect
from tests.runs import RATE, audio, computed, make_corpus, rows, stores
from tests.scenes import scene

MATHS = STAGES[:-1]


@pytest.fixture
def run(prefect_server):
    return runs.run


@pytest.fixture
def corpus(tmp_path):
    return make_corpus(tmp_path)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def test_only_what_changed_is_computed(run, corpus, out):
    references = str(corpus.parent / "target")
    again = functools.partial(run, corpus, out, references=references)
    assert computed(again()) == dict.fromkeys(STAGES, 3)
    first, first_rows = audio(out), rows(out)
    assert all(float(row["sdr_improvement"]) > 3 and row["sir"] for row in first_rows.values())

    assert again()["stages"] == {stage: {"computed": 0, "cached": 3} for stage in STAGES}
    assert rows(out) == first_rows

    longer = {"em.iterations": 20}
    request = Request(str(corpus), str(out), "rcscme", longer, references)
    expected = dict.fromkeys(("stft", "em", "audio", "evaluation"), 3)
    assert dry_run(request)[1] == {"ilrma": 0, "scm": 0} | expected
    assert computed(again(settings=longer)) == expected
    assert audio(out) != first

    assert computed(again()) == {}
    assert (audio(out), rows(out)) == (first, first_rows)

    assert computed(again(rerun="em")) == expected
    assert audio(out) == first

    # Same size, and the time put back: only the content tells.
    before = os.stat(corpus / "1.wav")
    soundfile.write(corpus / "1.wav", scene(9, 1.5)[0], RATE, subtype="FLOAT")
    os.utime(corpus / "1.wav", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert computed(again()) == dict.fromkeys(STAGES, 1)
    assert [name for name, content in audio(out).items() if content != first[name]] == ["1.wav"]


@pytest.mark.parametrize("method", ["rcscme-plus", "rcscme", "ilrma-fastmnmf"])
def test_flow_gives_the_array_call_s_audio_from_the_cache_or_not(run, tmp_path, out, method):
    corpus = make_corpus(tmp_path, count=1, seconds=7)
    settings = {"blocks.length_s": 4, "blocks.overlap_s": 0.5, "em.iterations": 4}
    run(corpus, out, method=method, settings=settings, until="ilrma")
    assert not (out / "audio").exists()
    assert "ilrma" not in computed(run(corpus, out, method=method, settings=settings))
    expected = rcscme.enhance(soundfile.read(corpus / "0.wav")[0], RATE, method, settings=settings)
    np.testing.assert_array_equal(soundfile.read(out / "audio/0.wav")[0], expected)
    assert open_stage(out, "0", "ilrma", block=1).attrs["blocks"] == 2
    assert "ilrma" not in computed(run(corpus, out, method=method, settings=settings | {"em.alpha": 0.2}))


def test_stages_are_labelled_and_plain_xarray_opens_them(run, corpus, out, tmp_path):
    run(corpus, out, references=str(corpus.parent / "target"))
    unkept = open_stage(out, "0", "stft")
    away = corpus.rename(tmp_path / "away")
    with pytest.raises(rcscme.InputError, match="--keep all"):
        open_stage(out, "0", "stft")
    away.rename(corpus)
    run(corpus, out, references=str(corpus.parent / "target"), keep="all")
    moved = out.rename(tmp_path / "moved")
    for stage in STAGES:
        dataset = open_stage(moved, "0", stage)
        plain = xr.open_zarr(dataset.encoding["source"])
        xr.testing.assert_equal(plain, dataset)
        assert (plain.attrs["format_version"], plain.attrs["stage"]) == (1, stage)
    xr.testing.assert_identical(unkept, open_stage(moved, "0", "stft"))
    em = open_stage(moved, "0", "em")
    assert em.target_variance.dims == ("frequency", "frame")
    assert (em.frequency.max(), em.frequency.units, em.frame.units) == (8000, "Hz", "s")
    assert float(em.frame[1] - em.frame[0]) == pytest.approx(0.032)
    assert em.attrs["settings"]["settings"]["iterations"] == 10


def test_moved_corpus_and_other_methods_share_the_cache(run, corpus, out, tmp_path):
    run(corpus, out)
    moved = shutil.copytree(corpus, tmp_path / "elsewhere")
    assert computed(run(moved, tmp_path / "second", cache=str(out / "cache"))) == {}
    assert audio(tmp_path / "second") == audio(out)
    assert "ilrma" not in computed(run(corpus, out, method="rcscme-conventional"))
    cache = (out / "cache").rename(tmp_path / "moved-cache")
    assert computed(run(moved, tmp_path / "second", cache=str(cache))) == {}
    assert open_stage(tmp_path / "second", "0", "em").encoding["source"].startswith(str(cache))


def test_damage_is_noticed_and_mended(run, corpus, out):
    run(corpus, out)
    first = audio(out)
    chunk = stores(out, "ilrma")[0] / "demixing/c.0.0.0"
    content = bytearray(chunk.read_bytes())
    content[100] ^= 1
    chunk.write_bytes(content)
    (stores(out, "em")[0] / "target_variance/c.0.0").unlink()
    shutil.rmtree(stores(out, "scm")[0] / "steering")
    (out / "audio/0.wav").unlink()
    (out / "audio/1.wav").write_bytes(first["1.wav"][:999])
    mended = computed(run(corpus, out))
    assert [mended.get(stage) for stage in ("ilrma", "scm", "em", "audio")] == [1, 1, 1, None]
    assert audio(out) == first


def test_pruned_stores_leave_outputs_finished_and_a_new_cache_does_not(run, corpus, out):
    run(corpus, out)
    first = audio(out)
    for stage in MATHS[1:]:
        shutil.rmtree(out / "cache" / stage)
    assert computed(run(corpus, out)) == {}
    for _ in range(2):
        assert computed(run(corpus, out, until="ilrma")) == {"stft": 3, "ilrma": 3}
        shutil.rmtree(out / "cache/ilrma")
    shutil.rmtree(out / "cache")
    assert computed(run(corpus, out)) == dict.fromkeys(MATHS, 3)
    (out / ".rcscme/ledger.sqlite").write_bytes(b"not a database" * 99)
    assert computed(run(corpus, out)) == {}
    assert audio(out) == first


def test_store_of_a_newer_format_is_refused_by_name_and_kept(run, corpus, out):
    run(corpus, out)
    metadata = stores(out, "ilrma")[0] / "zarr.json"
    newer = metadata.read_text().replace('"format_version":1', '"format_version":2')
    metadata.write_text(newer)
    run(corpus, out)
    (message,) = [row["message"] for row in rows(out).values() if row["status"] == "failed"]
    assert f"{metadata.parent} has format version 2" in message
    assert metadata.read_text() == newer


def test_bad_recordings_fail_alone_and_show_in_prefect(run, corpus, out, prefect_server):
    references = corpus.parent / "target"
    run(corpus, out)
    first = audio(out)
    run(corpus, out, until="ilrma")  # must not make the next run forget that audio
    (corpus / "0.wav").write_text("no longer audio")
    (references / "1.wav").unlink()
    mixture, _ = scene(5, 1.5)
    soundfile.write(corpus / "mono.wav", mixture[:, 0], RATE)
    mixture[100, 1] = np.nan
    soundfile.write(corpus / "nan.wav", mixture, RATE, subtype="FLOAT")
    facts = run(corpus, out, references=str(references))
    found = rows(out)
    assert facts["recordings"] == {"total": 5, "ok": 2, "failed": 3, "warned": 1, "deferred": 0}
    for name, cause in (("0", "audio"), ("mono", "mono"), ("nan", "NaN")):
        assert found[name]["status"] == "failed"
        assert str(corpus / f"{name}.wav") in found[name]["message"]
        assert cause in found[name]["message"].replace(f"{name}.wav", "")
    assert sorted(audio(out)) == ["1.wav", "2.wav"]
    assert (out / "outdated/0.wav").read_bytes() == first["0.wav"]
    assert (found["1"]["status"], found["1"]["sdr"]) == ("ok", "")
    assert "No reference" in found["1"]["message"]

    failed, _, fresh = ask_prefect(prefect_server, "flow_runs/filter", sort="START_TIME_DESC", limit=3)
    assert (failed["state"]["type"], fresh["state"]["type"]) == ("FAILED", "COMPLETED")
    assert "3 of 5" in failed["state"]["message"]
    artifacts = ask_prefect(prefect_server, "artifacts/filter", flow_runs={"id": {"any_": [failed["id"]]}})
    assert any("failed: mono" in str(each["data"]) for each in artifacts)


def test_segment_is_enhanced_with_context_then_cut(run, tmp_path, out):
    corpus = make_corpus(tmp_path, count=1, seconds=4)
    manifest = tmp_path / "list.csv"
    manifest.write_text("id,path,start,end,reference\n../007,mixture/0.wav,1,1.25,target/0.wav\n")
    run(manifest, out)
    (row,) = rows(out).values()
    whole = rcscme.enhance(soundfile.read(corpus / "0.wav")[0], RATE, "rcscme")
    assert (out / row["output"]).resolve().is_relative_to(out / "audio")
    np.testing.assert_array_equal(soundfile.read(out / row["output"])[0], whole[RATE : RATE + RATE // 4])
    assert float(row["sdr"]) > 0


def test_output_inside_the_corpus_is_not_read_back_and_the_report_is_drawn_once(run, corpus):
    out = corpus / "out"
    run(corpus, out, report=True)
    drawn = (out / "report.html").stat().st_mtime_ns
    assert run(corpus, out, report=True)["recordings"]["total"] == 3
    assert (out / "report.html").stat().st_mtime_ns == drawn
    run(corpus, out, settings={"output.format": "flac"})
    assert sorted(audio(out)) == ["0.flac", "1.flac", "2.flac"]
    assert not (out / "report.html").exists()


def test_file_still_being_copied_is_left_for_the_next_run(run, corpus, out):
    for name in ("0.wav", "1.wav"):
        os.utime(corpus / name, (1e9, 1e9))
    assert run(corpus, out, settle_s=600)["recordings"]["deferred"] == 1
    assert sorted(rows(out)) == ["0", "1"]
    os.utime(corpus / "2.wav", (1e9, 1e9))
    assert computed(run(corpus, out, settle_s=600)) == dict.fromkeys(MATHS, 1)


def test_batch_of_a_stopped_run_cannot_write_over_a_later_run(run, corpus, out, monkeypatch):
    write = writing.write_output
    monkeypatch.setattr(
        writing, "write_output", lambda *work: (claim_output(str(out), "later"), write(*work))
    )
    with pytest.raises(FolderBusyError):
        run(corpus, out)
    assert audio(out) == {}


def test_every_microphone_is_written_and_the_reference_one_is_scored(run, corpus, out):
    chosen = {"input.channels": "2,0", "audio.reference_channel": 0}
    run(corpus, out, references=str(corpus.parent / "target"), settings=chosen)
    alone = float(rows(out)["0"]["si_sdr"])
    run(corpus, out, references=str(corpus.parent / "target"), settings=chosen | {"audio.all_channels": True})
    assert soundfile.info(out / "audio/0.wav").channels == 2
    assert float(rows(out)["0"]["si_sdr"]) == pytest.approx(alone, abs=0.01)


def test_blocks_are_freed_group_by_group(run, tmp_path, out, monkeypatch):
    seen, alive, weight = [], [], reading._weight

    def watched(job, block):
        seen.append(weakref.ref(block))
        alive.append(sum(each() is not None for each in {id(x()): x for x in seen}.values()))
        return weight(job, block)

    corpus, settings = make_corpus(tmp_path, 1, seconds=14), {"blocks.length_s": 4, "blocks.overlap_s": 0.5}
    run(corpus, tmp_path / "whole", settings=settings)
    monkeypatch.setattr(reading, "GROUP_SAMPLES", 1)
    monkeypatch.setattr(reading, "_weight", watched)
    run(corpus, out, settings=settings, keep="lean")
    assert (len(alive) >= 4, max(alive)) == (True, 2)  # a group's block, and the first of the next
    assert audio(out) == audio(tmp_path / "whole")


@pytest.mark.parametrize("fault", ["copied over", "edited in place"])
def test_a_store_that_is_not_what_its_name_says_is_computed_again(run, corpus, out, fault):
    run(corpus, out)
    first, (one, other, _) = audio(out), stores(out, "ilrma")
    if fault == "copied over":
        shutil.copytree(other, one, dirs_exist_ok=True)
    else:
        zarr.open_array(one / "demixing", mode="r+")[3] = 0
    assert computed(run(corpus, out))["ilrma"] == 1
    assert audio(out) == first


def test_a_variable_opens_for_the_whole_corpus_and_is_read_when_used(run, corpus, out):
    make_corpus(corpus.parent, 1, seconds=7, first_seed=3)
    (corpus / "bad.wav").write_text("no audio")
    run(
        corpus,
        out,
        settings={"blocks.length_s": 4, "blocks.overlap_s": 0.5},
        references=str(corpus.parent / "target"),
    )
    variances, own = open_corpus(out, "em", "target_variance"), open_stage(out, "3", "em", block=1)
    assert variances.dims == ("recording", "block", "frequency", "frame")
    assert (variances.recording.values.tolist(), variances.frequency.max()) == (["0", "1", "2", "3"], 8000)
    np.testing.assert_array_equal(variances.sel(recording="3", block=1).dropna("frame"), own.target_variance)
    assert (own.start_s > 2.5, open_stage(out, "3", "em").start_s) == (True, 0)
    assert variances.sel(recording="0").notnull().any("frequency").sum("frame").values.tolist() == [
        open_stage(out, "0", "em").sizes["frame"],
        0,
    ]
    sdr = open_corpus(out, "evaluation", "sdr").sel(recording="1")
    assert float(sdr) == pytest.approx(float(rows(out)["1"]["sdr"]), abs=1e-4)
    with pytest.raises(rcscme.InputError, match="Did you mean 'demixing'"):
        open_corpus(out, "ilrma", "demix")
    for store in stores(out, "em"):
        (store / "target_variance/c.0.0").unlink()
    with pytest.raises(rcscme.InputError, match="is damaged"):
        variances.load()
