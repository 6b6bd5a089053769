"""`enhance_corpus` as a Prefect user sees it: its result, and its record on a real server."""

import os
from concurrent.futures import ThreadPoolExecutor

import pytest
import soundfile
from prefect.exceptions import FailedRun
from prefect.task_runners import ThreadPoolTaskRunner

from rcscme.flows import enhance
from rcscme.flows.scheduled import enhance_corpus
from tests import runs
from tests.own_methods import write_method
from tests.processes import ask_prefect, wait_for
from tests.recognisers import write_recogniser
from tests.runs import make_corpus

in_threads = enhance_corpus.with_options(task_runner=ThreadPoolTaskRunner(1))


class FlowRun:
    """What the server holds of the latest run into a folder."""

    def __init__(self, url, output):
        self._url = url
        found = wait_for(
            lambda: [x for x in self._ask("flow_runs") if x["parameters"].get("output") == str(output)]
        )
        self.id, self.state = found[0]["id"], found[0]["state"]

    def _ask(self, what, **query):
        sort = {"flow_runs": {"sort": "START_TIME_DESC"}}.get(what, {})
        return ask_prefect(self._url, f"{what}/filter", **query, **sort)

    def own(self, what):
        return self._ask(what, flow_runs={"id": {"any_": [self.id]}})

    def tasks(self, name, state):
        """Waits for a task run of this name and state."""

        def found():
            runs = self.own("task_runs")
            return [x for x in runs if x["name"].split()[0] == name and x["state_name"] == state]

        return wait_for(found, 60)

    def log(self, holding):
        def found():
            logs = self._ask("logs", logs={"flow_run_id": {"any_": [self.id]}})
            return [each for each in logs if holding in each["message"]]

        return wait_for(found, 60)[0]


def test_stages_are_seen_running_with_edges_ids_counts_and_progress(prefect_server, cluster, tmp_path):
    wait = "while not (HERE / 'go').exists(): __import__('time').sleep(0.1)"
    corpus, out, method = make_corpus(tmp_path, 1), tmp_path / "out", write_method(tmp_path, first=wait)
    runs.run(corpus, out.with_name("first"), cache=str(tmp_path / "cache"), until="ilrma")
    with ThreadPoolExecutor() as meanwhile:
        running = meanwhile.submit(
            runs.run, corpus, out, method=method, cache=str(tmp_path / "cache"), cluster=cluster
        )
        try:
            record = FlowRun(prefect_server, out)
            (em,), (scm,), (batch,) = (
                record.tasks(*each)
                for each in (("em", "Running"), ("scm", "Completed"), ("batch", "Running"))
            )
            assert [each["data"] for each in wait_for(lambda: record.own("artifacts"))] == [0]
        finally:
            (tmp_path / "go").touch()
        running.result()
    assert em["name"] == "em 0"
    assert [each["id"] for each in em["task_inputs"]["recordings"]] == [scm["id"]]
    assert [each["id"] for each in em["task_inputs"]["__parents__"]] == [batch["id"]]
    assert record.log("ilrma: 0 computed, 1 cached, 0 failed\ncached: 0")
    assert record.log("em: 1 computed, 0 cached")["task_run_id"] == em["id"]
    artifacts = {each["key"]: each["data"] for each in record.own("artifacts")}
    assert (artifacts["rcscme-progress"], "recordings: ok" in artifacts["rcscme-summary"]) == (100, True)


def test_a_step_that_raises_fails_its_stage_and_leaves_its_traceback(prefect_server, tmp_path):
    corpus, out = make_corpus(tmp_path, 2, 1), tmp_path / "out"
    with pytest.raises(FailedRun, match="2 of 2 recordings failed") as raised:
        in_threads(corpus, out, write_method(tmp_path, first="[][0]"), settle_s=0, workers=1, report=False)
    assert list(raised.value.failed) == ["0", "1"]
    record = FlowRun(prefect_server, out)
    assert record.state["type"] == "FAILED"
    assert record.tasks("batch", "Failed")[0]["run_count"] == 3
    assert (len(record.tasks("em", "Failed")), len(record.tasks("ilrma", "Completed"))) == (3, 3)
    for text in (record.log("1: IndexError")["message"], (out / "errors.log").read_text()):
        assert 'my_method.py", line' in text


def test_prefect_retries_a_transient_error_for_that_recording_alone(prefect_server, tmp_path):
    once = "if not (HERE / 'tried').exists(): (HERE / 'tried').touch(); raise OSError('a hiccup')"
    corpus, out = make_corpus(tmp_path, 2, 1), tmp_path / "out"
    summary = in_threads(
        sorted(corpus.iterdir()), out, write_method(tmp_path, first=once), workers=1, report=False
    )
    assert ([row["status"] for row in summary.rows], summary.failed) == (["ok", "ok"], {})
    record = FlowRun(prefect_server, out)
    assert record.tasks("batch", "Completed")[0]["run_count"] == 2
    assert sorted(each["name"] for each in record.tasks("em", "Completed")) == ["em 0", "em 0, 1"]
    assert not (out / "errors.log").exists()


def test_a_list_is_never_deferred_and_a_folder_that_is_says_so(prefect_server, tmp_path):
    corpus, options = make_corpus(tmp_path, 1, 1), {"method": "rcscme", "report": False}
    state = in_threads(corpus, tmp_path / "out", **options, return_state=True)
    assert (state.name, "Nothing was enhanced. 1 were deferred" in state.message) == ("Deferred", True)
    early = in_threads([corpus / "0.wav"], tmp_path / "out", until="ilrma", **options)
    assert (list(early.run["stages"]), early.rows[0]["output"]) == (["stft", "ilrma"], "")
    again = in_threads([corpus / "0.wav"], tmp_path / "out", rerun="ilrma", **options)
    assert (runs.computed(again.run)["ilrma"], again.rows[0]["output"]) == (1, "audio/0.wav")


def test_a_run_that_could_take_no_score_is_not_green(prefect_server, cli, tmp_path):
    asr = write_recogniser(tmp_path, "def transcribe(samples, rate):\n    raise RuntimeError('no GPU')\n")
    corpus, out = make_corpus(tmp_path, 1, 1), tmp_path / "out"
    result = cli("run", corpus, "-o", out, "--method=rcscme", "--no-report", "--asr", asr)
    assert (result.returncode, "No recording could be scored by the recogniser" in result.stdout) == (1, True)
    record = FlowRun(prefect_server, out)
    assert (record.state["type"], "no GPU" in record.state["message"]) == ("FAILED", True)
    assert record.tasks("evaluation", "Failed")
    assert record.log("ilrma: 1 computed, 0 cached")  # from a command's own workers too
    assert "Traceback" in record.log("RuntimeError: no GPU\n")["message"]
    assert "no GPU" in (out / "errors.log").read_text()


def test_an_edited_method_is_loaded_anew_by_workers_that_outlive_the_run(cluster, tmp_path):
    corpus, out, levels, watcher = make_corpus(tmp_path, 1, 1), tmp_path / "out", [], runs.Listener()
    for gain in (0.5, 0.1):
        method = write_method(tmp_path, gain)
        os.utime(tmp_path / "my_method.py", (1e9, 1e9))  # an edit within the same second, of the same size
        facts = runs.run(corpus, out, watcher, method=method, cluster=cluster)
        levels.append(soundfile.read(out / "audio/0.wav")[0].std())
    assert levels[0] == pytest.approx(5 * levels[1])
    assert (facts["method"], "ilrma" in runs.computed(facts)) == ("mine", False)
    assert (
        "1 finished recordings are computed again with mine, because its module has been edited"
        in watcher.text
    )


def test_a_very_large_run_makes_only_its_batches_task_runs(prefect_server, tmp_path, monkeypatch):
    monkeypatch.setattr(enhance, "MOST_BATCHES_IN_DETAIL", 0)
    runs.run(make_corpus(tmp_path, 1, 1), tmp_path / "out")
    record = FlowRun(prefect_server, tmp_path / "out")
    assert record.tasks("batch", "Completed") == record.own("task_runs")
