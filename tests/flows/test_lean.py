"""`--keep lean`: a small cache, the same audio, and no ILRMA twice."""

import functools

import pytest
import xarray as xr
import zarr
from typer.testing import CliRunner

from rcscme.cli.main import app
from rcscme.methods import METHODS
from rcscme.signals import Block
from rcscme.steps import STAGES, run_steps
from rcscme.storage import open_stage
from rcscme.tasks.request import Request
from tests import runs
from tests.runs import RATE, audio, cache_store, computed, make_corpus
from tests.scenes import scene

LONG = {"blocks.length_s": 4, "blocks.overlap_s": 0.5}


@pytest.fixture
def run(prefect_server):
    return runs.run


def stored(output):
    """Each file of the cache's stores, as its stage and size."""
    found = (path for path in (output / "cache").glob("*/**/*") if path.is_file())
    return sorted((path.relative_to(output / "cache").parts[0], path.stat().st_size) for path in found)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_gives_the_same_bits_from_a_lean_cache_without_a_slow_step(tmp_path, method):
    quick = {"ilrma.iterations": 3, "mnmf.iterations": 2}
    job, block = Request("", str(tmp_path), method, quick, keep="lean").job(), Block(scene(0, 1)[0], RATE)
    expected = run_steps(job.last, block).samples
    assert run_steps(job.last, block, cache_store(job, "block")).samples.tobytes() == expected.tobytes()
    assert len(stored(tmp_path)) == len(job.stored) > 0
    again, saved = cache_store(job, "block"), []
    again.save = lambda step, result, save=again.save: saved.append(step) or save(step, result)
    assert run_steps(job.last, block, again).samples.tobytes() == expected.tobytes()
    assert not [step for step in saved if step.slow or step.stage == "ilrma"]


@pytest.mark.parametrize(("method", "share"), [("rcscme", 0.15), ("rcscme-plus", 0.7)])
def test_size_against_16_bit_input(tmp_path, method, share):
    mixture = scene(0, 8.7, channels=4)[0]
    job = Request("", str(tmp_path), method, {"ilrma.iterations": 1}, keep="lean").job()
    run_steps(job.last, Block(mixture, RATE), cache_store(job, "block"))
    assert 0 < len(stored(tmp_path)) <= 3
    assert sum(size for _, size in stored(tmp_path)) <= share * 2 * mixture.size


def test_lean_run_keeps_only_the_demixing_and_xarray_opens_it(run, tmp_path):
    corpus, lean, full = make_corpus(tmp_path, 1, seconds=7), tmp_path / "lean", tmp_path / "full"
    make_corpus(tmp_path, 1, first_seed=1)
    run(corpus, full, settings=LONG)
    run(corpus, lean, settings=LONG, keep="lean")
    assert audio(lean) == audio(full)
    assert {stage for stage, _ in stored(lean)} == {"ilrma"}
    with zarr.storage.ZipStore(next(lean.glob("cache/ilrma/*/*.zip"))) as store:
        dataset = xr.open_zarr(store).load()
    assert dataset.demixing.dims == ("frequency", "source", "channel")
    assert (dataset.frequency.max(), dataset.attrs["format_version"]) == (8000, 1)
    for stage in STAGES[1:-1]:
        xr.testing.assert_identical(*(open_stage(each, "0", stage, block=1) for each in (lean, full)))
    shown = CliRunner().invoke(app, ["inspect", str(lean), "1"]).output
    assert ("<- the talker" in shown, shown.count("computed just now")) == (True, 4)
    assert {stage for stage, _ in stored(lean)} == {"ilrma"}
    changed = LONG | {"em.iterations": 3}
    for keep in ("lean", "default"):
        assert computed(run(corpus, lean, settings=changed, keep=keep, rerun="em")).keys() == {
            "stft",
            "scm",
            "em",
            "audio",
        }
    # The other way round, a fuller cache serves a lean run and loses nothing.
    before = stored(full)
    assert (
        computed(run(corpus, tmp_path / "third", settings=LONG, keep="lean", cache=str(full / "cache"))) == {}
    )
    assert (stored(full), audio(tmp_path / "third")) == (before, audio(full))


def test_long_recording_resumes_from_its_blocks_and_then_drops_them(run, tmp_path):
    corpus, out = make_corpus(tmp_path, 1, seconds=7), tmp_path / "out"
    (out / "audio/0.wav").mkdir(parents=True)  # the writer fails, for a reason that may pass
    run(corpus, out, settings=LONG, keep="lean")
    assert [stage for stage, _ in stored(out)].count("audio") >= 2
    for blocked in out.glob("*/0.wav"):
        blocked.rmdir()
    facts = run(corpus, out, settings=LONG, keep="lean")
    assert (facts["recordings"]["ok"], computed(facts)) == (1, {})
    assert {stage for stage, _ in stored(out)} == {"ilrma"}


def test_prune_slims_a_cache_to_what_a_lean_run_stores(run, tmp_path):
    corpus, lean, full = make_corpus(tmp_path, 2), tmp_path / "lean", tmp_path / "full"
    run = functools.partial(run, corpus, references=str(tmp_path / "target"), method="rcscme-plus")
    run(lean, keep="lean")
    run(full)
    before, prune = stored(full), ["cache", "prune", str(full), "--keep", "lean"]
    assert "Would delete or slim" in CliRunner().invoke(app, [*prune, "--dry-run"]).output
    assert stored(full) == before
    for _ in range(2):
        assert CliRunner().invoke(app, prune).exit_code == 0
        assert stored(full) == stored(lean)
    assert computed(run(full, keep="lean")) == {}
    assert "ilrma" not in computed(run(full, keep="lean", settings={"em.alpha": 0.2}))
    assert ", 0 unusable" in CliRunner().invoke(app, ["cache", "verify", str(full)]).output
