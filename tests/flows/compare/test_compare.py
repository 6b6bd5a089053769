"""rcscme compare on a real Dask cluster, and its page in Chromium."""

import csv
import shlex
import shutil
from pathlib import Path

import httpx
import numpy as np
import pytest
import typer
import xarray as xr
from typer.testing import CliRunner

from rcscme import InputError
from rcscme.cli.commands import compare, run
from rcscme.flows.compare import trial as trials
from rcscme.storage.output.datasets import write_dataset
from rcscme.tasks.request import Request
from tests import runs
from tests.flows.report.report_runs import chromium, opened
from tests.processes import wait_for
from tests.recognisers import SAID, calls, write_manifest, write_recogniser

MARKUP = "<b id='intruder'>"
NAMES = ["rcscme em.iterations=0", "rcscme em.iterations=10", "ilrma"]


def invoke(*words):
    app = typer.Typer()
    app.command("compare")(compare.command)
    app.command("run")(run.command)
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)


def table(output):
    with open(output / "comparison.csv", newline="") as file:
        return {row["variant"]: row for row in csv.DictReader(file)}


@pytest.fixture(scope="module")
def compared(tmp_path_factory, cluster):
    """The folder, the call, its result, its run.json, and how often it called the recogniser."""
    folder = tmp_path_factory.mktemp("compared") / "it's here"
    runs.make_corpus(folder, count=5)
    call = (
        *("compare", write_manifest(folder, [f"{SAID} {MARKUP}"] * 5), "-o", folder / "trial"),
        *("--methods", "rcscme,ilrma", "--vary", "em.iterations=0,10", "--set", "ilrma.iterations=20"),
        *("--references", folder / "target", "--asr", write_recogniser(folder), "--rank-by", "sdr"),
        *("--cluster", cluster, "--sample", 4),
    )
    result = invoke(*call)
    assert result.exit_code == 0, result.output
    shutil.copytree(folder / "trial", folder / "first", ignore=shutil.ignore_patterns("cache"))
    return folder, call, result, runs.summary(folder / "trial"), calls(folder)


def test_shared_stages_and_the_microphone_s_words_are_computed_once(compared, prefect_server):
    *_, summary, recognised = compared
    assert list(summary["variants"]) == NAMES
    assert summary["stages"]["ilrma"] == {"computed": 4, "cached": 8}
    assert summary["stages"]["em"]["computed"] == 8
    assert recognised == 4 * (1 + 3)
    assert "em.iterations" not in summary["variants"]["ilrma"]["settings_read"]
    query = {
        "flows": {"name": {"any_": ["rcscme-compare"]}},
        "flow_runs": {"state": {"type": {"any_": ["COMPLETED"]}}},
    }
    wait_for(lambda: httpx.post(f"{prefect_server}/flow_runs/count", json=query).json(), seconds=20)


def test_the_table_and_the_dataset_hold_the_runs_own_scores(compared):
    folder, *_, summary, _ = compared
    scores, rows = xr.open_zarr(folder / "first/scores.zarr", chunks=None), table(folder / "first")
    assert (scores.variant.values.tolist(), scores.sdr.dims) == (NAMES, ("variant", "recording"))
    own = runs.rows(folder / "first/variants/ilrma")
    assert scores.recording.values.tolist() == list(own)
    ilrma = scores.sel(variant="ilrma")
    assert ilrma.sdr.values == pytest.approx([float(row["sdr"]) for row in own.values()], abs=1e-4)
    assert ilrma.hypothesis.values.tolist() == [row["hypothesis"] for row in own.values()]
    gaps = ilrma.sdr - scores.sdr.sel(variant=summary["best"])
    margin = 3.18245 * float(gaps.std(ddof=1)) / 2  # Student's t for three degrees of freedom
    assert float(rows["ilrma"]["sdr_vs_best_high"]) == pytest.approx(float(gaps.mean()) + margin, abs=1e-3)
    assert float(rows["ilrma"]["sdr_improvement"]) == pytest.approx(
        float(ilrma.sdr_improvement.mean()), abs=1e-3
    )
    assert next(iter(rows)) == summary["best"] == NAMES[int(scores.sdr.mean("recording").argmax("variant"))]
    assert all(float(row["core_hours"]) > 0 for row in rows.values())


def test_the_manual_s_example_reads_the_dataset(compared, monkeypatch):
    monkeypatch.chdir(compared[0])
    page = (Path(__file__).parents[3] / "docs/evaluation.md").read_text()
    exec(page.rpartition("```python")[2].partition("```")[0].replace("> 6", "> 1"), names := {})
    assert float(names["wer"].sel(variant="ilrma")) == pytest.approx(
        float(table(Path("first"))["ilrma"]["wer"])
    )


def test_a_rerun_computes_nothing_and_the_closing_command_reuses_the_cache(compared):
    folder, call, result, summary, _ = compared
    assert invoke(*call).stdout == result.stdout
    assert runs.computed(runs.summary(folder / "trial")) == {}
    assert table(folder / "trial") == table(folder / "first")
    program, *words = shlex.split(result.stdout.splitlines()[-1])
    assert (program, invoke(*words).exit_code) == ("rcscme", 0)
    whole = runs.summary(folder / words[words.index("-o") + 1])
    assert whole["stages"]["ilrma"] == {"computed": 1, "cached": 4}
    assert whole["settings_read"] == summary["variants"][summary["best"]]["settings_read"]


def test_without_references_or_transcripts_it_takes_dnsmos_and_names_failures(tmp_path, cluster):
    corpus = runs.make_corpus(tmp_path, count=1)
    (corpus / "junk.wav").write_text("not audio")
    call = ("compare", corpus, "-o", tmp_path / "trial", "--methods", "ilrma,mwf1", "--cluster", cluster)
    result = invoke(*call, "--asr", "moonshine", "--keep", "lean")
    summary = runs.summary(tmp_path / "trial")
    assert (result.exit_code, summary["ranked_by"], summary["asr"], summary["best"]) == (
        1,
        "dnsmos",
        None,
        None,
    )
    assert summary["stages"]["ilrma"] == {"computed": 1, "cached": 1}
    assert "One recording cannot show how sure" in result.stdout
    assert "mwf1 failed on 1 of 2 recordings, such as junk" in result.stdout
    assert "--keep lean" in table(tmp_path / "trial")["mwf1"]["command"]


def test_with_no_score_at_all_the_page_still_plays(tmp_path, cluster, monkeypatch):
    def missing():
        raise InputError("Install the extra mos.")

    monkeypatch.setattr(trials, "check_dnsmos", missing)
    corpus = runs.make_corpus(tmp_path, count=1)
    result = invoke("compare", corpus, "-o", tmp_path / "trial", "--methods", "ilrma", "--cluster", cluster)
    assert "No score could be had" in result.stdout
    assert (tmp_path / "trial/report.html").read_text().count("data:audio") == 2


def test_samples_are_seeded_and_a_larger_one_holds_the_smaller(tmp_path):
    (tmp_path / "m.csv").write_text("id,path\n" + "".join(f"{n},{n}.wav\n" for n in range(50)))

    def drawn(size, seed):
        request = Request(str(tmp_path / "m.csv"), str(tmp_path / "trial"))
        return {each.id for each in trials.plan_trial(request, ["ilrma"], {}, size, seed).sample}

    assert drawn(5, 1) != drawn(5, 0) == drawn(5, 0) < drawn(20, 0) < drawn(99, 0)
    assert not (tmp_path / "trial").exists()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (("-o", "run"), "holds a run"),
        (("-o", "mixture"), "would overwrite the corpus"),
        (("-o", "trial", "--methods", "ilrma,ilmra"), "Did you mean 'ilrma'"),
        (("-o", "trial", "--rank-by", "wer"), "needs --asr and transcripts"),
    ],
)
def test_an_unusable_call_is_refused_before_any_work(tmp_path, monkeypatch, words, cause):
    monkeypatch.chdir(runs.make_corpus(tmp_path, count=1).parent)
    (tmp_path / "run").mkdir()
    (tmp_path / "run/results.csv").touch()
    with pytest.raises(InputError, match=cause):
        invoke("compare", "mixture", *words)
    assert not list(tmp_path.rglob("cache"))


def test_a_dataset_behind_a_url_replaces_the_earlier_one(tmp_path):
    for name in ("old", "new"):
        write_dataset(f"file://{tmp_path}/scores.zarr", xr.Dataset({name: ("x", np.arange(3.0))}))
    assert not list((tmp_path / "scores.zarr").glob("old/**/*.json"))
    assert xr.open_zarr(tmp_path / "scores.zarr", chunks=None).new.values.tolist() == [0, 1, 2]


@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not on PATH")
def test_the_page_switches_between_all_variants_at_one_position(compared):
    pytest.importorskip("playwright.sync_api")
    folder, *_, summary, _ = compared
    with chromium() as browser, opened(browser, folder / "first/report.html") as page:
        page.context.grant_permissions(["clipboard-read", "clipboard-write"])
        page.get_by_role("button", name="Copy").first.click()
        page.wait_for_selector("text=Copied")
        assert page.evaluate("navigator.clipboard.readText()") == summary["command"]
        assert page.locator("#verdict .command").first.text_content() == summary["command"]
        assert page.locator("#intruder").count() == 0
        example = page.locator(".example").first
        assert MARKUP in example.locator(".choices").text_content()
        example.locator("input").fill("0.7")
        buttons = example.locator("[data-switch]").all()
        assert len(buttons) == 1 + len(NAMES)
        for button in reversed(buttons):
            button.click()
            shown = example.locator("figure:visible")
            assert button.text_content().strip().endswith(shown.locator("figcaption").text_content())
            assert shown.locator("audio").evaluate("one => one.currentTime") == pytest.approx(0.7, abs=0.01)
        example.get_by_role("button", name="Play").click()
        page.wait_for_function("document.querySelector('audio').currentTime > 0.75")
        page.get_by_label("Filter by variant").select_option("ilrma")
        page.locator("#table .open").nth(3).click()
        page.wait_for_function("document.querySelectorAll('#table audio')[1].played.length")
        assert page.locator("#table audio").last.get_attribute("src").startswith("variants/ilrma/audio/")
        pins = [pin.bounding_box()["y"] for pin in page.locator(".plane").first.locator(".pin").all()]
        assert pins == sorted(pins, reverse=True)  # the best is drawn last, and highest
        page.set_viewport_size({"width": 320, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") == 320
