"""The tutorial's commands, run as they are printed."""

import re
import subprocess
from pathlib import Path

import pytest

from tests import processes, runs

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs/tutorial.md").read_text()

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tutorial")
    script = (
        "".join(re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL))
        + re.search("`(rcscme run .*meeting.*?)`", PAGE)[1]
    )
    env = processes.environment({"PATH": f"{processes.BIN}:{processes.environment({})['PATH']}"})
    done = subprocess.run(["sh", "-exc", script], cwd=folder, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return folder


def test_each_step_leaves_what_the_page_says(folder):
    rerun, rows = runs.summary(folder / "out"), runs.rows(folder / "out")
    assert (rerun["stages"]["ilrma"]["computed"], rerun["stages"]["em"]["computed"]) == (0, 4)
    assert all(row["hypothesis"] and row["input_wer"] for row in rows.values())
    assert (folder / "out/text").read_text() == (folder / "demo/data/text").read_text()
    assert (folder / "trial/comparison.csv").read_text().count("\n") == 4
    assert all((folder / name / "report.html").exists() for name in ("out", "trial"))
    assert sorted(runs.rows(folder / "turns")) == ["A-0", "A-2", "B-1", "B-3"]


@pytest.mark.lhotse
def test_lhotse_loads_the_result(folder):
    code = re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1]
    printed = subprocess.check_output([ROOT / ".venv-lhotse/bin/python", "-c", code], cwd=folder, text=True)
    assert "babble (1, 80000) Everyone is talking" in printed
