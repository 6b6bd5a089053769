"""Storage that goes away, claims that are lost and runs that stop early, on a real cluster and server."""

import errno
import fcntl
import functools
import os
import shutil
import socket
import sqlite3
import subprocess
import threading

import pytest
from distributed import Client

from rcscme import InputError
from rcscme.flows.run import EARLIER_AUDIO, Watcher
from rcscme.flows.runners import pool
from rcscme.flows.runners.record import RunCancelledError
from rcscme.storage.output import lock
from rcscme.storage.output.ledger import open_ledger
from tests import runs
from tests.processes import Command, Mount, ask_prefect, cancel_in_prefect, wait_for
from tests.runs import audio, computed, make_corpus, rows

OTHER = {"em.iterations": 3}


class Scene:
    """A finished output folder, of a manifest whose files are on a mount."""

    def __init__(self, folder, cluster):
        self.out, self.manifest, self._cluster = folder / "out", folder / "list.csv", cluster
        self.mount = Mount(folder / "mount", make_corpus(folder / "storage", 2, seconds=1).parent)
        lines = (f"{n},mount/mixture/{n}.wav,mount/target/{n}.wav\n" for n in range(2))
        self.manifest.write_text("id,path,reference\n" + "".join(lines))
        self.run(cluster=None)
        self.audio, self.tables_before = audio(self.out), self.tables()

    def run(self, on_start=lambda: None, **options):
        """`on_start` is called after the plan and the checks, before the first batch."""
        watcher = Watcher()
        watcher.started = lambda *_: on_start()
        return runs.run(self.manifest, self.out, watcher, **{"cluster": self._cluster, **options})

    def tables(self):
        return [(self.out / name).read_bytes() for name in ("results.csv", "wav.scp", "recordings.jsonl.gz")]

    def is_untouched(self):
        return (audio(self.out), self.tables()) == (self.audio, self.tables_before)


@pytest.fixture
def scene(tmp_path, cluster):
    return Scene(tmp_path, cluster)


def once(condition, action):
    threading.Thread(target=lambda: (wait_for(condition), action()), daemon=True).start()


@pytest.mark.parametrize("runner", ["ours", "the user's"])
def test_run_pauses_while_the_corpus_is_away(scene, cluster, capsys, runner):
    once(lambda: "paused" in capsys.readouterr().err, scene.mount.attach)
    facts = scene.run(scene.mount.detach, rerun="em", cluster=cluster if runner == "ours" else None)
    assert computed(facts)["em"] == 2
    assert scene.is_untouched()


def test_corpus_that_stays_away_stops_the_run_and_the_next_and_costs_nothing(scene, monkeypatch):
    monkeypatch.setattr(pool, "OUTAGE_WAIT_S", 1)
    with pytest.raises(InputError, match=r"(?s)no worker can go on.*The corpus .* cannot be reached"):
        scene.run(scene.mount.detach, settings=OTHER)
    with pytest.raises(InputError, match="None of the corpus's files can be found"):
        scene.run()
    assert scene.is_untouched()
    scene.mount.attach()
    assert computed(scene.run()) == {}


def test_file_that_is_missing_for_a_while_keeps_its_audio_and_is_tried_again(scene):
    mixtures, aside = scene.mount.storage / "mixture", scene.mount.storage / "aside"
    # Moving the folder leaves the files' times alone, as an outage does.
    scene.manifest.write_text(scene.manifest.read_text().replace("mixture/1", "second/1"))
    second = shutil.copytree(mixtures, mixtures.with_name("second"))
    for on_start in (functools.partial(second.rename, aside), lambda: None):  # seen by the plan, and not
        scene.run(on_start, rerun="audio")
        assert "does not exist" in rows(scene.out)["1"]["message"]
        assert audio(scene.out) == scene.audio
    aside.rename(second)
    scene.run()
    assert scene.is_untouched()


@pytest.mark.parametrize("said", ["has taken over", "was moved, emptied or unmounted"])
def test_run_that_loses_its_claim_stops_and_touches_nothing(scene, said):
    claim = scene.out / lock.CLAIM
    with pytest.raises(lock.ClaimLostError, match=said):
        scene.run(lambda: claim.write_text("another") if "taken" in said else claim.unlink(), settings=OTHER)
    assert scene.is_untouched()
    assert claim.exists() == ("taken" in said)
    assert computed(scene.run()) == {}


def test_rerun_with_nothing_to_do_shuts_a_killed_run_s_workers_out(scene):
    lock.claim_output(str(scene.out), "killed")
    assert computed(scene.run()) == {}
    with pytest.raises(lock.ClaimLostError):
        lock.check_claim(str(scene.out), "killed")


def test_stopping_early_leaves_the_tables_and_scores_of_a_finished_folder(prefect_server, tmp_path):
    scene = Scene(tmp_path, None)
    for until in ("ilrma", "audio", "stft"):
        scene.run(until=until)
        assert scene.is_untouched()
    with pytest.raises(InputError, match="2 of the finished recordings failed with --until ilrma"):
        scene.run(until="ilrma", settings={"input.channels": "0,7"})
    assert scene.is_untouched()
    for until in ("em", "ilrma"):
        scene.run(until=until, settings=OTHER | {"ilrma.seed": len(until)})
        assert (audio(scene.out), scene.tables()[1:]) == (scene.audio, scene.tables_before[1:])
        assert (rows(scene.out)["0"]["message"].count(EARLIER_AUDIO), bool(rows(scene.out)["0"]["sdr"])) == (
            1,
            True,
        )
    scene.run(until="audio", settings=OTHER)  # other audio, so the scores no longer hold
    assert audio(scene.out) != scene.audio
    assert not rows(scene.out)["0"].get("sdr")
    scene.manifest.write_text("id,path,start,end\n0,mount/mixture/0.wav,0,0.5\n")
    scene.run(until="ilrma", settings=OTHER)  # the audio is not that of this segment
    assert (scene.out / "wav.scp").read_text() == ""


def test_cancelling_in_prefect_stops_the_run(scene, prefect_server):
    def ours(state):
        found = ask_prefect(
            prefect_server, "flow_runs/filter", flow_runs={"state": {"type": {"any_": [state]}}}
        )
        return [each for each in found if each["parameters"].get("output") == str(scene.out)]

    def cancel():
        scene.mount.detach()  # so that the run cannot finish first
        cancel_in_prefect(prefect_server, wait_for(lambda: ours("RUNNING"))[0])

    with pytest.raises(RunCancelledError):
        scene.run(cancel, settings=OTHER)
    assert len(ours("CANCELLED")) == 1


def test_worker_that_joins_late_is_checked_and_gets_no_work(scene, cluster, tmp_path, capsys):
    (tmp_path / "old/rcscme").mkdir(parents=True)
    (tmp_path / "old/rcscme/__init__.py").write_text("__version__ = '0.0.1'")
    late = ("worker", cluster, "--no-nanny", "--nthreads=1", "--name=0-first", "--host=127.0.0.1")
    late += ("--no-dashboard", "--dashboard-address=127.0.0.1:0")
    env, started = {"PYTHONPATH": str(tmp_path / "old")}, []

    def join():
        scene.mount.detach()  # the late worker is then the only one that is not benched
        started.append(Command("dask", *late, env=env, log=subprocess.DEVNULL))
        with Client(cluster, set_as_default=False) as client:
            client.wait_for_workers(3, timeout=180)

    once(lambda: "rcscme is 0.0.1 there" in capsys.readouterr().err, scene.mount.attach)
    try:
        scene.run(join, rerun="em")
    finally:
        started[0].kill()
        with Client(cluster, set_as_default=False) as client:
            wait_for(lambda: len(client.nthreads()) == 2)
    assert scene.is_untouched()


@pytest.mark.parametrize("flock", ["missing", "on one host only"])
def test_lock_works_across_hosts_whatever_flock_does(tmp_path, monkeypatch, flock):
    def crippled(*_):
        if flock == "missing":
            raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", crippled)
    monkeypatch.setattr(lock, "HEARTBEAT_S", 0.2)
    lease = tmp_path / ".rcscme/lease"
    with lock.lock_output(str(tmp_path)):
        left_by_a_kill = lease.read_bytes()
        monkeypatch.setattr(socket, "gethostname", lambda: "another-host")
        with pytest.raises(lock.FolderBusyError):
            lock.lock_output(str(tmp_path)).__enter__()
    lease.write_bytes(left_by_a_kill)
    with lock.lock_output(str(tmp_path)):
        assert lease.read_bytes().startswith(b"another-host")
        lease.write_bytes(b"of a run that took over")
    assert lease.read_bytes() == b"of a run that took over"


def test_ledger_does_without_locks_where_the_mount_has_none(tmp_path, monkeypatch):
    def absent(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    output = tmp_path / "odd ?#%20 name"
    (output / ".rcscme").mkdir(parents=True)
    monkeypatch.setattr(os, "lockf", absent)
    # A ledger that asked for a lock would wait for this one in vain.
    rival = sqlite3.connect(output / ".rcscme/ledger.sqlite")
    rival.execute("PRAGMA journal_mode = OFF")
    rival.execute("BEGIN EXCLUSIVE")
    with open_ledger(str(output), writing=True) as ledger:
        ledger.note_fact("written", True)
    rival.close()
    with open_ledger(str(output)) as ledger:
        assert ledger.fact("written")
