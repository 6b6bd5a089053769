"""Runs that are killed, interrupted, raced or starved, as real processes."""

import os
import random
import shlex
import signal
import subprocess
import time

import pytest

from rcscme.storage.cache.upkeep import find_cache, problem_with
from rcscme.storage.cache.upkeep import stores as all_stores
from tests import runs
from tests.processes import BIN, Command, wait_for
from tests.runs import audio, make_corpus, rows, stores, summary

pytestmark = pytest.mark.slow

COUNT = 6
NO_SERVER = {"PREFECT_API_URL": None}
# Slow enough to be caught in the middle, and several blocks for each recording.
SETTINGS = {"ilrma.iterations": 150, "blocks.length_s": 4, "blocks.overlap_s": 0.5}
OPTIONS = [
    "--method",
    "rcscme",
    "--no-report",
    *(f"--set={name}={value}" for name, value in SETTINGS.items()),
]


@pytest.fixture(scope="module")
def corpus(tmp_path_factory):
    return make_corpus(tmp_path_factory.mktemp("faults"), COUNT, seconds=7)


@pytest.fixture(scope="module")
def expected(corpus, cluster):
    runs.run(corpus, corpus.parent / "whole", settings=SETTINGS, cluster=cluster)
    return audio(corpus.parent / "whole")


def start(corpus, out, *more, env=None):
    return Command("rcscme", "run", corpus, "-o", out, *OPTIONS, *more, env=env)


@pytest.mark.parametrize(
    ("seed", "stage", "workers", "no_server"),
    [(0, "ilrma", 2, True), (1, "em", 1, False), (2, "audio", 1, False)],
)
def test_killed_driver_leaves_no_process_and_loses_nothing(
    corpus, expected, cluster, tmp_path, seed, stage, workers, no_server
):
    chance, out = random.Random(seed), tmp_path / "out"
    enough = chance.randint(3, 5)
    with start(corpus, out, "--workers", workers, env=NO_SERVER if no_server else None) as command:
        wait_for(lambda: len(stores(out, stage)) >= enough)
        time.sleep(chance.uniform(0, 0.02))
        assert len(command.family()) >= 1 + workers
        command.process.kill()
        wait_for(lambda: not command.family(), seconds=15)
    assert not (out / "run.json").exists()
    assert not any(map(problem_with, all_stores(find_cache(str(out)))))
    assert all(content == expected[name] for name, content in audio(out).items() if name[0] != ".")
    finished = {store: store.stat().st_ino for store in stores(out, "ilrma")}
    facts = runs.run(corpus, out, settings=SETTINGS, cluster=cluster)
    assert audio(out) == expected
    assert facts["stages"]["ilrma"]["cached"] >= 1
    assert all(store.stat().st_ino == inode for store, inode in finished.items())


@pytest.mark.parametrize("moment", ["starting", "working"])
def test_ctrl_c_stops_cleanly(corpus, tmp_path, moment):
    out = tmp_path / "out"
    with start(corpus, out, "--workers", 2, "--set=ilrma.iterations=1000", env=NO_SERVER) as command:
        wait_for(lambda: stores(out, "ilrma") if moment == "working" else len(command.family()) >= 3)
        os.killpg(command.process.pid, signal.SIGINT)
        result = command.finish()
        wait_for(lambda: not command.family(), seconds=2)
    assert result.returncode == 130
    assert result.stderr.partition(" to work on.\n")[2].splitlines() == [
        "Interrupted. Finished work is kept; run the same command to go on."
    ]


def test_run_outlives_a_killed_worker_and_a_recording_that_kills_every_time(corpus, expected, tmp_path):
    """The commands of a wav.scp run in the worker, so they can kill it."""
    marker, lines = shlex.quote(str(tmp_path / "killed")), {}
    for number in range(COUNT):
        lines[number] = f"{corpus}/{number}.wav"
    lines[3] = f"mkdir {marker} 2>/dev/null && kill -9 $PPID; cat {shlex.quote(lines[3])} |"
    lines["poison"] = "kill -9 $PPID |"
    (tmp_path / "wav.scp").write_text("".join(f"{name} {line}\n" for name, line in lines.items()))
    out = tmp_path / "out"
    with start(tmp_path / "wav.scp", out, "--workers", 1, "--allow-commands") as command:
        result = command.finish()
    assert result.returncode == 1
    assert (tmp_path / "killed").exists()
    assert "worker died" in rows(out)["poison"]["message"]
    assert audio(out) == expected


@pytest.mark.long
def test_two_runs_share_a_cache_and_a_third_is_kept_out_of_their_folder(corpus, expected, tmp_path, cli):
    shared = ("--cache", tmp_path / "cache", "--workers", 1)
    with start(corpus, tmp_path / "a", *shared) as first, start(corpus, tmp_path / "b", *shared) as second:
        wait_for(lambda: (tmp_path / "a/.rcscme/ledger.sqlite").exists())
        first.process.send_signal(signal.SIGSTOP)  # so that it is certain to be under way
        intruder = cli("run", corpus, "-o", tmp_path / "a", "--method", "ilrma")
        first.process.send_signal(signal.SIGCONT)
        assert (first.finish().returncode, second.finish().returncode) == (0, 0)
    assert intruder.returncode == 2
    assert "Another run is writing" in intruder.stderr
    assert audio(tmp_path / "a") == audio(tmp_path / "b") == expected
    assert not any(map(problem_with, all_stores(find_cache(str(tmp_path)))))


@pytest.mark.long
def test_full_disk_is_a_clear_error_and_a_rerun_completes(corpus, expected, cluster, tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    if subprocess.run(
        ["mount", "-t", "tmpfs", "-o", "size=4m", "tmpfs", disk], capture_output=True
    ).returncode:
        pytest.skip("mounting a small disk needs root")
    try:
        with start(corpus, disk / "out", "--cluster", cluster, "--no-space-check") as command:
            result = command.finish()
        assert result.returncode == 2
        assert "The disk is full" in result.stderr
        subprocess.run(["mount", "-o", "remount,size=200m", disk], check=True)
        runs.run(corpus, disk / "out", settings=SETTINGS, cluster=cluster)
        assert audio(disk / "out") == expected
        assert summary(disk / "out")["recordings"]["ok"] == COUNT
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)


def test_a_driver_that_is_short_of_memory_says_so_at_once(corpus, tmp_path):
    words = shlex.join(map(str, [BIN / "rcscme", "run", corpus, "-o", tmp_path / "out", *OPTIONS]))
    with Command("/bin/sh", "-c", f"ulimit -v 1200000; exec {words}") as command:
        result = command.finish()
    assert (result.returncode, "too little memory" in result.stderr) == (2, True), result.stderr
