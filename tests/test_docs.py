"""The manual's examples run, its links lead somewhere, and its generated page is current."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from rcscme.cli.commands.demo import SCENES
from scripts import write_reference
from tests import processes, runs

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BESIDE_BENCHMARKS = sorted((ROOT / "benchmarks").rglob("*.md"))


def examples(page, language):
    found = re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), flags=re.DOTALL)
    assert found
    return "".join(found)


def run_commands(page, cli, folder):
    for line in examples(page, "sh").splitlines():
        if line.startswith("rcscme "):
            result = cli(*shlex.split(line, comments=True)[1:], cwd=folder)
            assert result.returncode == 0, result.stderr


def run_python(page, folder):
    (script := folder / "example.py").write_text(examples(page, "python"))
    done = subprocess.run(
        [sys.executable, script], cwd=folder, env=processes.environment({}), capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_readme_commands_run(cli, prefect_server, tmp_path):
    first = min((SCENES / "mixture").iterdir())
    (tmp_path / "recordings").mkdir()
    shutil.copy(first, tmp_path / "recordings")
    shutil.copy(first, tmp_path / "talk.flac")
    shutil.copy(SCENES / "meeting/meeting.flac", tmp_path)
    run_commands("README.md", cli, tmp_path)
    assert (tmp_path / "talker.wav").exists()
    assert len(list((tmp_path / "talkers").rglob("*.wav"))) == 2
    assert "ilrma" not in runs.computed(runs.summary(tmp_path / "out"))


def test_readme_quotes_an_example_that_the_tests_run():
    assert examples("README.md", "python") in (ROOT / "examples/own_step.py").read_text()


@pytest.mark.slow
def test_examples_on_the_stages_run(cli, prefect_server, tmp_path):
    assert cli("demo", cwd=tmp_path).returncode == 0
    assert "audio/babble.wav {}" in run_python("docs/pipeline.md", tmp_path)

    assert cli("run", "demo/data", "-o", "out", "--set", "trace.enabled=true", cwd=tmp_path).returncode == 0
    rises = [float(each) for each in run_python("docs/maths.md", tmp_path).strip("[]\n").split()]
    assert len(rises) == 10
    assert min(rises) > 0

    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    run_commands("docs/contributing.md", cli, tmp_path)
    assert [row["status"] for row in runs.rows(tmp_path / "halfway").values()] == ["ok"] * 4


def test_reference_page_is_current():
    assert write_reference.PAGE.read_text() == write_reference.page(), "run: make docs"


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), flags=re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES + BESIDE_BENCHMARKS, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_to_files_and_headings(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


@pytest.mark.parametrize("page", PAGES + BESIDE_BENCHMARKS, ids=lambda page: str(page.relative_to(ROOT)))
def test_benchmarks_that_are_named_exist(page):
    for name in re.findall(r"python -m (benchmarks\.[\w.]*[a-z])", page.read_text()):
        path = ROOT / name.replace(".", "/")
        assert path.with_suffix(".py").exists() or (path / "__main__.py").exists(), name


def test_the_readme_lists_every_page():
    listed = set(re.findall(r"\(docs/([\w-]+\.md)\)", (ROOT / "README.md").read_text()))
    assert listed == {page.name for page in PAGES[1:]}
