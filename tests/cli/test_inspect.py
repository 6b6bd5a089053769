import re
import shutil
from pathlib import Path

import pytest
import typer
from typer.testing import CliRunner

from rcscme import InputError
from rcscme.cli.commands.inspect import command
from rcscme.methods import find_method
from rcscme.signals import Block
from rcscme.steps import run_steps
from rcscme.storage import open_stage
from rcscme.storage.output.ledger import Entry, open_ledger
from rcscme.storage.output.rows import Row
from rcscme.tasks.job import Job
from tests.runs import cache_store
from tests.scenes import scene

ID = "[red]a"


@pytest.fixture(scope="module")
def output(tmp_path_factory):
    """What a run leaves of a recording in two blocks, made without the cost of starting Prefect."""
    folder = tmp_path_factory.mktemp("out")
    method = find_method("rcscme")
    job = Job("rcscme", method.settings({"ilrma.iterations": 20}), str(folder), str(folder / "cache"), False)
    recipes, blocks = job.recipes, ["first", "second"]
    for channels, content in enumerate(blocks, 2):
        run_steps(job.last, Block(scene(channels=channels)[0], 16000), cache_store(job, content))
    (folder / ".rcscme").mkdir()
    with open_ledger(str(folder), writing=True) as ledger:
        ledger.note_fact("job", {"cache": None, "steps": [(s.name, s.stage, recipes[s]) for s in recipes]})
        ledger.record([Entry(Row(ID), "", blocks=blocks, job="job")])
    return folder


def inspect(*arguments):
    app = typer.Typer()
    app.command()(command)
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def stores(text):
    return [Path(path) for path in re.findall(r"^  store +(.*)", text, re.MULTILINE)]


@pytest.mark.parametrize("block", [0, 1])
def test_it_shows_dimensions_convergence_candidates_and_stores(output, block):
    text = inspect(output, ID, "--block", block).stdout
    ilrma, scm = (open_stage(output, ID, stage, block) for stage in ("ilrma", "scm"))
    assert text.startswith(f"{ID}, block {block} of 0 to 1")
    assert "frequency 513" in text
    assert [float(cost) for cost in re.findall(r"cost +(\S+)", text)] == pytest.approx(
        ilrma.cost.values, abs=1e-4
    )
    assert len(re.findall(r"output \d +score", text)) == 2 + block
    assert re.findall(r"output (\d).*the talker", text) == [str(scm.attrs["target"])]
    assert [path.parents[1].name for path in stores(text) if path.is_dir()] == ["ilrma", "scm", "em", "audio"]
    assert re.search(r"Not stored: .*stft", text)


def test_a_damaged_store_is_named_and_the_rest_are_shown(output, tmp_path):
    copy = shutil.copytree(output, tmp_path / "moved")
    shutil.rmtree(stores(inspect(copy, ID).stdout)[0] / "demixing")
    result = inspect(copy, ID)
    assert result.exit_code == 1
    assert "is damaged" in result.stdout
    assert "the talker" in result.stdout


def test_an_unknown_id_or_block_is_refused(output):
    with pytest.raises(InputError, match="'b'"):
        inspect(output, "b")
    with pytest.raises(InputError, match="--block 0 to 1"):
        inspect(output, ID, "--block", 2)
