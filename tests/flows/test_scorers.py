"""--asr and --dnsmos in a run."""

import functools
import shutil

import pytest

from rcscme.cli.commands import serve
from rcscme.flows.score import Scoring
from rcscme.flows.summary import FOR_RECOGNITION, SDR_UNDERSTATES
from rcscme.metrics.scorers import NO_TRANSCRIPTS, Scorers
from rcscme.storage import open_stage
from rcscme.storage.corpus import CorpusOptions
from tests import runs
from tests.recognisers import BY_PAUSES, SAID, calls, write_manifest, write_recogniser
from tests.runs import computed, rows


@pytest.fixture
def run(prefect_server, tmp_path):
    runs.make_corpus(tmp_path, count=2)
    manifest = write_manifest(tmp_path, [SAID, SAID])
    return functools.partial(runs.run, manifest, tmp_path / "out")


def stamps(output):
    return [(path.stat().st_ino, path.stat().st_mtime_ns) for path in sorted(output.glob("audio/*"))]


@pytest.mark.parametrize("keep", ["default", "lean"])
def test_scores_come_and_go_without_touching_finished_audio(run, tmp_path, keep):
    out, asr = tmp_path / "out", write_recogniser(tmp_path)
    run(keep=keep)
    written, plain = stamps(out), rows(out)
    shutil.rmtree(out / "cache/ilrma")

    facts = run(keep=keep, asr=asr, references=str(tmp_path / "target"))
    assert (computed(facts), calls(tmp_path)) == ({"evaluation": 2}, 4)
    row = rows(out)["0"]
    assert (float(row["wer"]), float(row["input_wer"]), row["input_hypothesis"]) == (0, 50, "red green")
    assert plain["0"].items() <= row.items()
    assert float(row["sdr_improvement"]) > 3
    assert facts["changes"]["wer"].items() >= {"input": 50, "output": 0, "words": 8}.items()

    write_manifest(tmp_path, [SAID, "red green"])
    facts = run(keep=keep, asr=asr)
    assert (computed(facts), calls(tmp_path)) == ({}, 4)
    assert facts["mean_scores"] == pytest.approx({"wer": 100 * 2 / 6, "input_wer": 100 * 2 / 6})
    assert run(keep=keep, asr=asr)["workers"] == 0

    if keep == "default":
        stored = open_stage(out, "1", "evaluation")
        assert (stored.wer, stored.attrs["text"]) == (100, "red green")
        assert computed(run(asr=asr, rerun="evaluation")) == {"evaluation": 2}
        assert calls(tmp_path) == 8
    scored = rows(out)
    run(keep=keep)
    assert (rows(out), stamps(out)) == (plain, written)
    run(keep=keep, asr=asr)
    assert run(keep=keep, until="scm")["changes"] == facts["changes"]
    assert rows(out) == scored


def test_a_recogniser_that_throws_costs_its_score_alone_and_is_tried_again(run, tmp_path):
    out = tmp_path / "out"
    check = '    if __import__("os").path.exists(__file__ + ".down"): raise RuntimeError("no GPU; sorry")\n'
    asr = write_recogniser(tmp_path, BY_PAUSES.replace("    power =", check + "    power ="))
    (tmp_path / "own_asr.py.down").touch()
    facts = run(asr=asr, dnsmos=True)
    assert (facts["recordings"]["ok"], calls(tmp_path), list(facts["changes"])) == (2, 2, ["dnsmos"])
    row, written = rows(out)["0"], stamps(out)
    assert row["message"].endswith("not scored by the recogniser: It raised RuntimeError: no GPU; sorry")
    assert (row["wer"], 1 < float(row["dnsmos"]) < 5) == ("", True)

    (tmp_path / "own_asr.py.down").unlink()
    run(asr=asr, dnsmos=True, report=True)
    again = rows(out)["0"]
    assert ("sorry" in again["message"], again["wer"], again["dnsmos"]) == (False, "0.0000", row["dnsmos"])
    assert stamps(out) == written
    assert "red green <del>blue gray</del>" in (out / "report.html").read_text()


def test_advice_and_settings_fit_the_run(run, prefect_server, tmp_path):
    facts = run(method="rcscme-plus")
    assert facts["advice"] == [FOR_RECOGNITION]
    assert ("gate.lowest_hz" in facts["settings_read"], "mwf.floor" in facts["settings_read"]) == (
        True,
        False,
    )
    dry = run(method="rcscme-plus", settings={"wpe.enabled": True}, references=str(tmp_path / "target"))
    assert dry["advice"] == [SDR_UNDERSTATES]
    scorers = Scorers.find(write_recogniser(tmp_path), False)
    scoring = Scoring(str(tmp_path / "out"), str(tmp_path / "target"), None, None, CorpusOptions(), scorers)
    assert (scoring.notes, [row.text for row in scoring.rows()]) == ([SDR_UNDERSTATES], [SAID, SAID])
    untranscribed = functools.partial(runs.run, tmp_path / "mixture", tmp_path / "out")
    facts = untranscribed(method="rcscme-plus", asr=write_recogniser(tmp_path))
    assert (facts["advice"], facts["changes"]) == ([NO_TRANSCRIPTS], {})
    assert rows(tmp_path / "out")["0"]["input_hypothesis"] == "red green"


def test_serve_hands_its_scheduled_runs_a_recogniser_that_any_folder_finds(
    prefect_server, tmp_path, monkeypatch
):
    from rcscme.flows import scheduled

    runs.make_corpus(tmp_path, count=1)
    write_manifest(tmp_path, [SAID])
    write_recogniser(tmp_path)
    deployed = {}
    monkeypatch.setattr(
        scheduled, "serve", lambda request, *_: deployed.update(scheduled.deployment_parameters(request))
    )
    monkeypatch.chdir(tmp_path)
    serve.command("corpus.csv", "out", "0 2 * * *", settle=0, asr="own_asr:transcribe")
    monkeypatch.chdir("/")
    scheduled.enhance_corpus(**deployed)
    assert rows(tmp_path / "out")["0"]["input_wer"] == "50.0000"
