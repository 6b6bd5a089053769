"""The checkout against each release, which is taken from the git history and run beside it."""

import csv
import io
import json
import re
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest
import soundfile
import xarray as xr

import rcscme
from rcscme.storage import open_stage
from rcscme.storage.cache.upkeep import find_cache, problem_with, stores
from tests import meetings, processes, runs
from tests.release.describe import PUBLIC
from tests.runs import RATE
from tests.scenes import scene

pytestmark = pytest.mark.slow

FIRST, SECOND = "7842cd9", "0daa94c"
ROOT = Path(__file__).parents[2]
STAGES = ("ilrma", "scm", "em", "audio", "evaluation")
# Each output folder's corpus and method. Only "zips" has zipped stores.
RUNS = {
    "folders": ("mixture", "rcscme-plus"),
    "zips": ("mixture", "rcscme"),
    "segment": ("segment.csv", "rcscme-plus"),
    "turns": ("turns.csv", "rcscme"),
}
MADE = {FIRST: ("folders", "zips", "segment"), SECOND: ("folders", "zips", "turns")}


def python(*arguments, package=None):
    env = processes.environment({"PYTHONPATH": package and str(package.parent)})
    done = subprocess.run(
        [sys.executable, "-P", *map(str, arguments)], env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module", params=MADE)
def commit(request):
    return request.param


@pytest.fixture(scope="module")
def release(tmp_path_factory, commit):
    """Its package, laid out as it installs. Its docs lie beside that."""
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"the release {commit} is not in this checkout's history")
    folder = tmp_path_factory.mktemp("release")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as packed:
        packed.extractall(folder, filter="data")
    package = (folder / "core").rename(folder / "rcscme")
    for layer in ("storage", "tasks", "flows", "cli"):
        (folder / layer).rename(package / layer)
    return package


def describe(folder, package=None):
    soundfile.write(clip := folder / "clip.wav", scene(seconds=1.5)[0], RATE)
    used = python(Path(__file__).with_name("describe.py"), clip, folder, package=package).strip()
    assert used == str(package or Path(rcscme.__file__).parent)
    return folder


@pytest.fixture(scope="module")
def described_now(tmp_path_factory):
    return describe(tmp_path_factory.mktemp("now"))


@pytest.fixture(scope="module")
def described(release, described_now, tmp_path_factory):
    """The folders that describe.py filled for the release and for the checkout."""
    return describe(tmp_path_factory.mktemp("then"), release), described_now


def options(folder, name):
    return {
        "method": RUNS[name][1],
        "settings": {"blocks.length_s": 6},
        "references": None if name == "turns" else str(folder / "target"),
        "cache": f"file://{folder}/zipped" if name == "zips" else None,
    }


def rerun(folder, name, output=None):
    """Run the checkout as the release was run. Gives run.json, and what the run said of its plan."""
    listener = runs.Listener()
    facts = runs.run(folder / RUNS[name][0], folder / (output or name), listener, **options(folder, name))
    return facts, listener.text


@pytest.fixture(scope="module")
def written(commit, release, tmp_path_factory, prefect_server):
    """Corpora, and the output folders that the release made of them."""
    folder = tmp_path_factory.mktemp("written")
    runs.make_corpus(folder, count=1)
    # The talker changes position within the first block, so that a pause is enhanced again.
    (first, here), (second, there) = scene(0, 2.5, channels=4), scene(1, 7, channels=4)
    soundfile.write(folder / "mixture/long.wav", np.concatenate([first, second[:, ::-1]]), RATE)
    soundfile.write(folder / "target/long.wav", np.concatenate([here, there]), RATE)
    (folder / "segment.csv").write_text("id,path,start,end\npart,mixture/0.wav,0.25,1.25\n")
    soundfile.write(folder / "target/part.wav", scene(0, 1.5)[1], RATE)
    turns = [(0.2, 2.6, "A"), (2.0, 4.8, "B")]
    soundfile.write(folder / "m.wav", meetings.meeting(turns, 5, channels=3)[0], meetings.RATE, "FLOAT")
    lines = (f"t{speaker},m.wav,{start},{end},{speaker}\n" for start, end, speaker in turns)
    (folder / "turns.csv").write_text("id,path,start,end,speaker\n" + "".join(lines))
    for name in MADE[commit]:
        flags = [
            f"--{flag}={value}" for flag, value in options(folder, name).items() if isinstance(value, str)
        ]
        arguments = ("run", folder / RUNS[name][0], "-o", folder / name, "--set=blocks.length_s=6", *flags)
        python("-c", "from rcscme.cli.main import main; main()", *arguments, "--workers=1", package=release)
        shutil.copytree(folder / name, folder / f"{name}-as-released")
    return folder


def assert_same_audio(then, now, names=None):
    assert runs.audio(then).keys() == runs.audio(now).keys()
    for name in names or runs.audio(then):
        assert_same(*(soundfile.read(folder / "audio" / name)[0] for folder in (then, now)))


def assert_same(then, now, own_rounding=0.0):
    """To within rounding, which the iterations magnify: the kernels add in another order."""
    assert then.shape == now.shape
    assert np.linalg.norm(then - now) <= max(1e-3 * np.linalg.norm(then), 3 * own_rounding)


def dotted(value, prefix=""):
    inner = value.items() if isinstance(value, dict) else ()
    return {prefix}.union(*(dotted(each, f"{prefix}.{name}") for name, each in inner))


def test_commands_flags_arguments_and_settings_keep_their_names_and_defaults(described):
    then, now = (json.loads((folder / "interface.json").read_text()) for folder in described)
    assert {"rcscme cache prune --max-size", "rcscme.enhance(settings)", "mwf2: em.alpha"} < then.keys()
    assert {name: now.get(name) for name in then} == then


def test_every_method_gives_the_same_audio(described, commit):
    then, now = (np.load(folder / "outputs.npz") for folder in described)
    assert len(then) == {FIRST: 12, SECOND: 14}[commit]
    jittered = np.load(described[0] / "jittered.npz")
    for name in then:
        assert_same(then[name], now[name], np.linalg.norm(then[name] - jittered[name]))


@pytest.mark.parametrize("module", PUBLIC)
def test_released_imports_are_declared_public(module):
    assert set(PUBLIC[module]) <= set(__import__(module, fromlist=["__all__"]).__all__)


@pytest.mark.parametrize("name", ["folders", "zips"])
def test_released_stores_open_whole(written, name):
    folder = written / f"{name}-as-released"
    for recording, row in runs.rows(folder).items():
        blocks = open_stage(folder, recording, "audio").attrs["blocks"]
        assert blocks == (2 if recording == "long" else 1)
        for stage in STAGES:
            for block in range(1 if stage == "evaluation" else blocks):
                dataset = open_stage(folder, recording, stage, block)
                assert all(np.isfinite(array).all() for array in dataset.values())
                if name == "folders":
                    xr.testing.assert_equal(dataset, xr.open_zarr(dataset.encoding["source"]))
        assert float(open_stage(folder, recording, "evaluation").sdr) == pytest.approx(
            float(row["sdr"]), abs=1e-4
        )
    cache = find_cache(str(written / "zipped" if name == "zips" else folder))
    assert [problem_with(store) for store in stores(cache)] == [None] * len(list(stores(cache))) != []


def test_released_segments_are_computed_again_and_released_turns_are_not(written, commit):
    name = MADE[commit][-1]
    released = written / f"{name}-as-released"
    for recording in runs.rows(released):
        assert open_stage(released, recording, "audio").samples.any()
    facts, _ = rerun(written, name)
    if name == "turns":
        assert open_stage(released, "tB", "ilrma").demixing.dims == ("frequency", "source", "channel")
        assert open_stage(released, "tB", "em").masks.dims == ("source", "frequency", "frame")
        assert (runs.computed(facts), runs.audio(written / name)) == ({}, runs.audio(released))
        rerun(written, name, "fresh-turns")
        assert_same_audio(released, written / "fresh-turns")
    else:  # it may hold the wrong talker
        then, now = (runs.rows(folder)["part"] for folder in (released, written / name))
        assert runs.computed(facts)["audio"] == 1
        assert (now["status"], now["output"], now["seconds"]) == ("ok", then["output"], then["seconds"])
        assert float(now["sdr"]) > float(then["sdr"]) - 1


def test_rerun_of_a_released_folder_has_nothing_to_do(written):
    then, now = written / "zips-as-released", written / "zips"
    facts, _ = rerun(written, "zips")
    assert (facts["workers"], runs.computed(facts), runs.audio(now)) == (0, {}, runs.audio(then))
    assert dotted(runs.summary(then)) <= dotted(facts)
    for recording, row in runs.rows(then).items():
        assert row.items() <= runs.rows(now)[recording].items()
    before, after = (
        next(csv.reader((each / "results.csv").read_text().splitlines())) for each in (then, now)
    )
    assert after[: len(before)] == before
    assert (now / "wav.scp").read_bytes() == (then / "wav.scp").read_bytes()


def test_rerun_of_a_corrected_method_says_why_and_reuses_its_stages(written):
    facts, said = rerun(written, "folders")
    assert "2 finished recordings are computed again with rcscme-plus, because rcscme" in said
    assert facts["stages"]["em"]["cached"] >= 1
    assert_same_audio(
        written / "folders-as-released", written / "folders", ["0.wav"]
    )  # this talker keeps still


def test_released_cache_serves_a_new_folder_and_a_fresh_run_gives_the_same_stores(written):
    assert runs.computed(rerun(written, "zips", "reusing")[0]) == {}
    assert runs.audio(written / "reusing") == runs.audio(written / "zips-as-released")
    fresh = written / "fresh"
    runs.run(written / "mixture", fresh, **options(written, "zips") | {"cache": None})
    assert_same_audio(written / "reusing", fresh)
    for stage in STAGES:
        released = sorted(store.stem for store in (written / "zipped" / stage).glob("*/*.zip"))
        assert [store.name for store in runs.stores(fresh, stage)] == released
    assert len(runs.stores(fresh, "audio")) > 3  # three blocks, and the pauses


def test_released_examples_run(release, written):
    def example(page):
        code = re.findall(r"```python\n(.*?)```", (release.parent / "docs" / page).read_text(), re.DOTALL)
        exec("".join(code).replace('"demo", path.stem', f'"{written / "folders"}", "long"'), names := {})
        return names

    assert example("api.md")["image"].any()
    method = example("architecture.md")["HALFWAY"]
    assert method.build(method.settings()).name == "audio"
