"""Job arrays, and `rcscme status`."""

import functools
import json
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from typer.testing import CliRunner

from rcscme import InputError
from rcscme.cli.main import app
from rcscme.flows.plan import make_plan
from rcscme.flows.run import Watcher, start_run
from rcscme.flows.shards import hold_folder
from rcscme.storage import files, open_stage
from rcscme.storage.output import lock
from rcscme.storage.output import progress as progress_file
from rcscme.storage.output.lock import FolderBusyError
from rcscme.storage.output.progress import Progress, published
from rcscme.storage.output.rows import Row
from rcscme.tasks.request import Request
from tests import runs
from tests.processes import wait_for
from tests.runs import audio, computed, make_corpus, rows


def status(folder):
    return CliRunner().invoke(app, ["status", str(folder)], catch_exceptions=False).output


@pytest.fixture
def plan(tmp_path):
    corpus = make_corpus(tmp_path, 6, seconds=0.5)
    return lambda shard=None: make_plan(Request(str(corpus), str(tmp_path / "out"), "ilrma", shard=shard))


@pytest.mark.parametrize("numbers", [(1, 2, 3), (0, 1, 2)])
def test_shards_part_the_corpus_however_a_job_array_counts(plan, numbers):
    ids = [each.id for number in numbers for each in plan(f"{number}/3").corpus.recordings]
    assert sorted(ids) == list("012345")


@pytest.mark.parametrize("shard", ["4/3", "0/0", "3", "-1/3", "a/b", "1/2/3"])
def test_other_shards_are_refused(plan, shard):
    with pytest.raises(InputError, match="K/N"):
        plan(shard)


@pytest.mark.parametrize("prefix", ["", "file://"])
def test_one_more_run_gives_what_a_whole_run_does(prefect_server, tmp_path, prefix):
    corpus, out, whole = make_corpus(tmp_path, 5, seconds=0.6), tmp_path / "out", tmp_path / "whole"
    (corpus / "bad.wav").write_text("no audio")
    run = functools.partial(runs.run, corpus, keep="lean")
    run(whole)
    parts = [run(f"{prefix}{out}", shard=f"{number}/2")["recordings"]["total"] for number in (1, 2)]
    assert (sum(parts), min(parts) > 0, (out / "results.csv").exists()) == (6, True, False)
    assert "5 of 6 recordings done, 1 failed, 0 to go" in status(out)
    assert "without --shard" in status(out)

    joint = run(f"{prefix}{out}", report=True)
    assert (computed(joint), joint["workers"]) == ({}, 0)
    assert (audio(out), rows(out)) == (audio(whole), rows(whole))
    assert (out / "report.html").exists()
    assert not list(out.glob("shards/*/*.*"))
    assert open_stage(f"{prefix}{out}", "0", "em").sizes["frequency"] == 513
    assert run(f"{prefix}{out}", shard="1/3")["workers"] == 0  # it knows what the folder has finished


def test_shards_start_together_with_one_cache_and_exclude_a_whole_run(plan):
    def identity(number):
        with hold_folder(own := plan(f"{number}/4")):
            return own.job.stage_cache.identity()

    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(identity, range(4)))) == 1
    with hold_folder(plan("1/2")), hold_folder(plan("2/2")):
        for other in (None, "1/2"):
            with pytest.raises(FolderBusyError), hold_folder(plan(other)):
                pass
    with start_run(plan(), Watcher(), 0), pytest.raises(FolderBusyError), hold_folder(plan("1/2")):
        pass


def test_status_follows_a_run_and_sees_that_it_was_killed(tmp_path, monkeypatch):
    monkeypatch.setattr(progress_file, "WRITE_EVERY_S", 0.01)
    with pytest.raises(InputError, match="No run"):
        status(tmp_path)
    (tmp_path / ".rcscme").mkdir()
    progress, path = Progress(total=10, pending=8, failed_before=1), tmp_path / ".rcscme/progress.json"
    progress.started -= 60
    with published(progress, str(tmp_path)):
        progress.count([Row("a", seconds=120.0), Row("[red]b", "failed", "it is mono")])
        wait_for(lambda: "it is mono" in path.read_text())
        shown, running = status(tmp_path), json.loads(path.read_text())
    assert shown.startswith("Running")
    assert "2 of 10 recordings done, 2 failed, 6 to go" in shown
    assert "2.0 times real time; about 3.0 min left" in shown
    assert "Failed: [red]b: it is mono" in shown
    assert status(tmp_path).startswith("The run finished")

    ended = subprocess.Popen([sys.executable, "-c", ""])
    ended.wait()
    for change in ({"process": ended.pid}, {"host": "another", "updated": running["updated"] - 600}):
        path.write_text(json.dumps(running | change))
        assert status(tmp_path).startswith("The run stopped")


def test_meetings_spread_over_the_shards_and_keep_their_turns_together(tmp_path):
    clip, lines = (make_corpus(tmp_path, 1) / "0.wav").read_bytes(), ["id,path,start,end,speaker"]
    for meeting in range(12):
        (tmp_path / f"m{meeting}").mkdir()
        (tmp_path / f"m{meeting}/array.wav").write_bytes(clip)
        lines += [f"{meeting}-{n},m{meeting}/array.wav,{n / 4},{n / 4 + 0.5},{'AB'[n % 2]}" for n in range(4)]
    (tmp_path / "list.csv").write_text("\n".join(lines))
    requests = (Request(str(tmp_path / "list.csv"), str(tmp_path / "out"), shard=f"{n}/3") for n in (1, 2, 3))
    sizes = [len(make_plan(request).corpus.recordings) for request in requests]
    assert (sum(sizes), max(sizes) < 48, [size % 4 for size in sizes]) == (48, True, [0, 0, 0])


def test_killed_shards_wait_out_their_leases_side_by_side(plan, monkeypatch):
    plans = [plan(f"{number}/3") for number in (1, 2, 3)]
    together = threading.Barrier(len(plans), timeout=60)  # breaks if one waits for another
    monkeypatch.setattr(lock, "_wait_out", lambda *_: together.wait())

    def leave_leases():
        for each in plans:
            files.write_bytes(f"{each.job.records}/.rcscme/lease", b"another-host flock 0")

    def hold(own):
        with hold_folder(own):
            return own.job.shard

    leave_leases()
    with ThreadPoolExecutor(len(plans)) as pool:
        assert len(set(pool.map(hold, plans))) == 3
    leave_leases()
    assert hold(plan()) == ""


def test_status_counts_only_the_shards_of_the_latest_count(prefect_server, tmp_path):
    corpus, out = runs.make_corpus(tmp_path, 4, seconds=0.5), tmp_path / "out"
    for shard in ("1/1", "1/2", "2/2"):
        runs.run(corpus, out, shard=shard)
    assert "4 of 4 recordings done" in CliRunner().invoke(app, ["status", str(out)]).output
