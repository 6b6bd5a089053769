"""The manual's examples run, its links lead somewhere, and its generated page is current."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

import rcscme
from rcscme.cli.commands.demo import SCENES
from rcscme.signals import Block
from rcscme.steps import run_steps
from scripts import write_reference
from tests import runs
from tests.scenes import scene, snr_db

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page, language):
    found = re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), flags=re.DOTALL)
    assert found
    return "".join(found)


def test_readme_and_api_examples_run(cli, prefect_server, tmp_path, monkeypatch):
    first = min((SCENES / "mixture").iterdir())
    (tmp_path / "recordings").mkdir()
    shutil.copy(first, tmp_path / "recordings")
    shutil.copy(first, tmp_path / "meeting.flac")
    for line in examples("README.md", "sh").splitlines():
        if line.startswith("rcscme "):
            result = cli(*shlex.split(line, comments=True)[1:], cwd=tmp_path)
            assert result.returncode == 0, result.stderr
    assert (tmp_path / "talker.wav").exists()
    assert "ilrma" not in runs.computed(runs.summary(tmp_path / "out"))
    (tmp_path / "out").rename(tmp_path / "demo")  # holds the scene that the API page opens
    monkeypatch.chdir(tmp_path)
    for page in ("README.md", "docs/api.md"):
        names = {}
        exec(examples(page, "python"), names)
        assert 0 < names["talker"].std() < names["audio"][:, 0].std()


def test_method_added_as_the_architecture_page_says_works():
    names = {}
    exec(examples("docs/architecture.md", "python"), names)
    method, (mixture, talker) = names["HALFWAY"], scene()
    output = run_steps(method.build(method.settings()), Block(mixture, 16000)).samples[:, 0]
    linear, wiener = (rcscme.enhance(mixture, 16000, name) for name in ("ilrma", "rcscme"))
    assert snr_db(output, (linear + wiener) / 2) > 80 > 40 > snr_db(output, wiener)
    assert snr_db(output, talker) > snr_db(mixture[:, 0] / 2, talker) + 2


def test_reference_page_is_current():
    assert write_reference.PAGE.read_text() == write_reference.page(), "run: make docs"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_the_readme_lists_every_page(page):
    for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target
    assert page.name == "README.md" or f"(docs/{page.name})" in (ROOT / "README.md").read_text()
