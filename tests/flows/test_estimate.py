"""The estimate that comes before a run, and the refusal of one that does not fit."""

import os
import types

import pytest
import soundfile
from typer.testing import CliRunner

from rcscme import InputError
from rcscme.cli.main import app
from rcscme.flows import estimate as cost
from rcscme.flows.plan import find_pending, make_plan
from rcscme.storage.output.ledger import open_ledger
from rcscme.tasks.request import Request
from tests import meetings, recognisers, runs
from tests.runs import make_corpus


def estimate(corpus, out, **options):
    plan = make_plan(Request(str(corpus), str(out), **{"method": "rcscme", **options}))
    with open_ledger(str(out)) as ledger:
        find_pending(plan, ledger)
        return cost.estimate_cost(plan, ledger, remember=False)


def on_disk(paths):
    return sum(-(-path.stat().st_size // cost.DISK_BLOCK) * cost.DISK_BLOCK for path in paths)


@pytest.mark.parametrize("keep", ["default", "lean"])
def test_estimate_is_near_what_the_run_writes(prefect_server, tmp_path, keep):
    make_corpus(tmp_path, 2, seconds=2)
    corpus, out = make_corpus(tmp_path, 1, seconds=7, first_seed=2), tmp_path / "out"
    options = {"keep": keep, "settings": {"blocks.length_s": 4, "blocks.overlap_s": 0.5}}
    expected = estimate(corpus, out, **options)
    runs.run(corpus, out, **options)
    stored = list(out.glob("cache/*/??/**/*"))
    assert expected.audio_seconds == pytest.approx(11)
    assert (expected.output_files, expected.cache_files) == (3, pytest.approx(len(stored), rel=0.3))
    assert expected.output_bytes == pytest.approx(on_disk(out.glob("audio/*")), rel=0.05)
    assert expected.cache_bytes == pytest.approx(on_disk(stored), rel=0.3)
    assert estimate(corpus, out, **options) is None

    options["settings"]["em.iterations"] = 3
    again = estimate(corpus, out, **options)
    assert again.output_bytes == 0
    assert again.cache_bytes == 0 if keep == "lean" else 0 < again.cache_bytes < expected.cache_bytes


def test_a_meeting_counts_by_its_chunks(prefect_server, tmp_path, monkeypatch):
    turns = [(start, start + 3, "AB"[start % 4 // 2]) for start in range(0, 18, 2)]
    soundfile.write(tmp_path / "m.wav", meetings.meeting(turns, seconds=19)[0], meetings.RATE)
    lines = [f"m.wav,{start},{end},{speaker}\n" for start, end, speaker in turns]
    (corpus := tmp_path / "turns.csv").write_text("".join(["path,start,end,speaker\n", *lines]))
    out, options = tmp_path / "out", {"method": "rcscme-plus"}
    expected = estimate(corpus, out, **options)
    with monkeypatch.context() as patched:
        unit = {"audio": {"seconds": 1, "growing_bytes": 0, "fixed_bytes": 0, "files": 0}}
        patched.setattr(cost, "try_method", lambda *_: unit)
        # The chunks from 0 to 19 s and from 11 to 19 s.
        assert estimate(corpus, out, **options).core_seconds == pytest.approx((19 + 8) * 4 * meetings.RATE)
    runs.run(corpus, out, **options)
    stored = list(out.glob("cache/*/??/**/*"))
    assert expected.cache_files == len(stored)
    assert expected.cache_bytes == pytest.approx(on_disk(stored), rel=0.5)


def test_scores_are_counted_or_named_as_left_out(prefect_server, tmp_path):
    corpus, out = make_corpus(tmp_path, 2), tmp_path / "out"
    runs.run(corpus, out)
    before = set(out.glob("cache/*/??/**/*"))
    options = {"references": str(tmp_path / "target"), "dnsmos": True}
    expected = estimate(corpus, out, **options)
    assert (expected.core_seconds, expected.output_files) == (0, 0)
    assert "of them for scoring" in str(expected)
    own = estimate(corpus, tmp_path / "other", asr=recognisers.write_recogniser(tmp_path))
    assert "not counting your recogniser" in str(own)
    assert recognisers.calls(tmp_path) == 0
    runs.run(corpus, out, **options)
    assert expected.cache_files == len(set(out.glob("cache/*/??/**/*")) - before)


@pytest.mark.parametrize(
    ("free", "cause"), [({"f_bavail": 400}, "1.6 MB free"), ({"f_favail": 50}, "inodes")]
)
def test_a_run_that_does_not_fit_stops_before_any_work_and_a_lean_one_fits(
    tmp_path, monkeypatch, free, cause
):
    disk = {"f_blocks": 10**9, "f_bavail": 10**9, "f_frsize": 4096, "f_files": 10**9, "f_favail": 10**9}
    monkeypatch.setattr(os, "statvfs", lambda _: types.SimpleNamespace(**disk | free))
    corpus, out = make_corpus(tmp_path), tmp_path / "out"
    with pytest.raises(InputError, match=f"{cause}.*Use --keep lean"):
        runs.run(corpus, out)
    assert not list(out.glob("cache/*/*")) + list(out.glob("audio"))
    dry_run = ["run", str(corpus), "-o", str(out), "--method", "rcscme", "--dry-run"]
    assert "--keep lean" in str(CliRunner().invoke(app, dry_run).exception)
    for cure in (["--keep", "lean"], ["--no-space-check"]):
        assert CliRunner().invoke(app, [*dry_run, *cure]).exit_code == 0


def test_dry_run_shows_how_the_corpus_was_read(tmp_path):
    make_corpus(tmp_path, 1)
    (tmp_path / "list.csv").write_text("id,path,start,end\npart,mixture/0.wav,0.25,1\ngone,none.wav,,\n")
    shown = CliRunner().invoke(
        app, ["run", str(tmp_path / "list.csv"), "-o", str(tmp_path / "out"), "--dry-run"]
    )
    lines = [line.split() for line in shown.output.splitlines()]
    assert ["part", str(tmp_path / "mixture/0.wav"), "3", "0.25", "1.00"] in lines
    assert "Would fail: gone" in shown.output
    assert "core-hours" in shown.output
    assert not (tmp_path / "out").exists()


def test_dry_run_names_what_the_settings_refuse(tmp_path):
    soundfile.write(tmp_path / "mono.wav", [0.1, -0.1] * 8000, 16000)
    command = ["run", str(tmp_path / "mono.wav"), "-o", str(tmp_path / "out"), "--dry-run"]
    assert "Would fail: mono" in CliRunner().invoke(app, command).output
    assert (
        "Would fail" not in CliRunner().invoke(app, [*command, "--set", "microphones.pass_mono=true"]).output
    )
