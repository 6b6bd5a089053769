"""Variants and their ranking, with no audio."""

from types import SimpleNamespace

import numpy as np
import pytest

from rcscme import InputError
from rcscme.flows.compare.comparison import Comparison, VariantRun
from rcscme.flows.compare.ranking import rank
from rcscme.flows.compare.trial import plan_variants
from rcscme.metrics.intervals import interval
from rcscme.storage.cuts import WHOLE
from rcscme.storage.output.rows import Row
from rcscme.tasks.experiment.variants import Variant, parse_vary
from rcscme.tasks.request import Request
from tests.flows.report.report_runs import heard_row


def variants(methods, *vary, changes=None):
    found, notes = plan_variants(
        Request("corpus", "out").job(), {WHOLE}, methods, changes or {}, parse_vary(vary)
    )
    return {variant.name: variant for variant in found}, notes


def rows(errors, dnsmos=2.0):
    """Recordings of ten words, of which the microphone gets eight wrong. None is a failure."""
    common = {"words": 10, "input_word_errors": 8, "input_dnsmos": 1.0, "dnsmos": dnsmos}
    return [
        Row("r", "failed") if each is None else Row("r", scores=common | {"word_errors": each})
        for each in errors
    ]


def test_a_setting_that_a_method_does_not_read_makes_no_second_variant():
    found, notes = variants(
        ["rcscme", "ilrma"], "em.iterations=5, 20,5.0", "mwf.floor=0,1", changes={"em.alpha": 1}
    )
    assert list(found) == ["rcscme em.iterations=5", "rcscme em.iterations=20", "ilrma"]
    assert found["rcscme em.iterations=5"].changes == {"em.alpha": "1", "em.iterations": "5"}
    assert found["ilrma"].changes == {}
    assert notes == ["None of these methods reads mwf.floor, so it is not varied."]


def test_a_switched_off_step_and_a_twin_method_make_no_variants():
    found, _ = variants(["rcscme-plus"], "gate.enabled=true,false", "gate.lowest_hz=50,90")
    assert list(found)[2:] == ["rcscme-plus gate.enabled=false"]
    found, notes = variants(["auxiva", "ilrma"], "ilrma.model=auxiva")
    assert len(found) == 1
    assert "gives the same audio as" in notes[0]


def test_a_user_s_own_method_gets_one_plain_folder():
    folders = {Variant(name, name, {}).folder for name in ("../a/mine.py:beam", "b/mine.py:beam")}
    assert len(folders) == 2
    assert all(folder.replace("+", "").isalnum() for folder in folders)


def test_lists_are_varied_in_brackets():
    assert list(variants(["ilrma"], "input.channels=[0,1], [0,1,2],auto")[0]) == [
        f"ilrma input.channels={value}" for value in ("0,1", "0,1,2", "auto")
    ]


@pytest.mark.parametrize(
    ("vary", "cause"),
    [
        ("em.iterations", "NAME=A,B"),
        ("em.iteration=1,2", "Did you mean 'em.iterations'"),
        ("em.iterations=1,many", "whole number"),
        ("em.iterations=" + ",".join(map(str, range(65))), "up to 64 variants"),
    ],
)
def test_an_unusable_variation_is_refused(vary, cause):
    with pytest.raises(InputError, match=cause):
        variants(["rcscme"], vary)


def test_pairing_tells_apart_a_small_steady_lead_and_not_a_larger_unsteady_one():
    base = [0, 6, 1, 7, 2, 5]
    steady = rank({"b": rows([1, 7, 2, 8, 3, 7], dnsmos=3), "a": rows(base)})
    assert (steady.best, steady.order) == ("a", ["a", "b"])
    wer, dnsmos = steady.tables
    assert (wer.entries["a"].score, wer.entries["a"].against_microphone.mean) == (35, -45)
    assert wer.measure.verdict(wer.entries["b"].against_leader) == "worse"
    assert dnsmos.measure.verdict(dnsmos.entries["b"].against_leader) == "better"
    unsteady = rank({"a": rows(base), "b": rows([9, 1, 9, 2, 9, 3])})
    assert (unsteady.best, unsteady.tied) == (None, ["a", "b"])
    assert rank({"a": rows(base), "b": rows(base, dnsmos=3)}, rank_by="dnsmos").best == "b"


def test_failing_on_the_hard_recordings_wins_nothing():
    ranking = rank({"quits": rows([2, 2, 2, None]), "tries": rows([1, 1, 1, 9]), "broken": rows([None] * 4)})
    assert (ranking.order, ranking.tables[0].recordings) == (["tries", "quits", "broken"], 3)


def test_one_recording_or_no_score_names_no_best():
    assert rank({"a": rows([0]), "b": rows([9])}).best is None
    assert rank({"a": [Row("r")], "b": [Row("r")]}).tables == ()
    assert rank({"a": rows([0, None]), "b": rows([None, 0])}).best is None


def compared(costs=None, corpus=1000, **own_rows):
    size = len(next(iter(own_rows.values())))
    whole = SimpleNamespace(corpus=SimpleNamespace(recordings=range(corpus)))
    runs = {
        name: VariantRun(None, each, {"mean_scores": {}}, (costs or {}).get(name))
        for name, each in own_rows.items()
    }
    return Comparison(SimpleNamespace(sample=range(size), drawn=range(size), whole=whole, rank_by=None), runs)


def test_the_leader_is_named_and_an_erratic_cheap_variant_is_not_offered():
    found = compared(
        {"wpe": 9, "erratic": 1}, erratic=rows([2, 19, 3, 5, 12, 3]), wpe=rows([4, 5, 3, 5, 4, 5])
    )
    headline, sure, settle = found.verdict
    assert headline == "wpe leads: WER 43.3 %, against 73.3 % for erratic and 80.0 % for the microphone."
    assert sure.endswith("the confidence in it is 84 % over erratic.")  # t = 1.12 on 5 degrees of freedom
    assert settle == "Roughly 34 more recordings would settle it; --sample 40 reuses this work."
    assert found.cheaper is None
    assert compared(corpus=6, a=rows([0, 9] * 3), b=rows([5] * 6)).verdict[2].endswith("has no more.")


@pytest.mark.parametrize(("size", "cost", "offered"), [(200, 1, "near"), (200, 8, None), (5, 1, None)])
def test_a_cheaper_variant_is_offered_once_it_is_shown_to_be_nearly_as_good(size, cost, offered):
    lead, near = [2] * size, [2] * (size - size // 50) + [3] * (size // 50)
    costs = {"lead": 9, "near": cost, "far": 0.1}
    found = compared(costs, lead=rows(lead), near=rows(near), far=rows([3] * size))
    assert found.cheaper == offered
    assert any("near is nearly as good at 11 % of the cost" in line for line in found.verdict) == bool(
        offered
    )


def test_the_advised_sample_settles_four_comparisons_in_five():
    random = np.random.default_rng(0)
    pilot = random.normal(size=8)
    count = interval((pilot - pilot.mean()) / pilot.std(ddof=1) + 0.4).count_to_settle(0)
    settled = [interval(each).excludes_zero for each in random.normal(0.4, 1, (2000, count))]
    assert np.mean(settled) == pytest.approx(0.8, abs=0.04)


def test_a_leader_that_does_harm_is_not_passed_off_as_good():
    assert "No variant beats the microphone" in compared(a=rows([9, 10, 9, 9]), b=rows([12] * 4)).verdict[1]


def test_each_warning_names_its_variants():
    def warned(*messages):
        return [heard_row("r", 10, 5, 5, message=message) for message in messages]

    silent, empty = "channel 2 is silent", "it may hold no speech"
    found = compared(a=warned(silent, "", ""), b=warned(f"{silent}; {empty}", empty, empty))
    assert found.warnings == [
        f"Warning from b (3 of 3 recordings): {empty}",
        f"Warning from every variant (1 of 3 recordings): {silent}",
    ]


def test_characters_are_ranked_apart_from_words():
    def mixed(german, chinese):
        return [*[heard_row("de", 10, 5, german)] * 2, heard_row("zh", 100, 50, chinese, language="zh")]

    words, characters = rank({"a": mixed(1, 90), "b": mixed(2, 10)}).tables
    assert (words.entries["a"].score, words.entries["a"].against_leader) == (10, None)
    assert (characters.measure.label, characters.entries["a"].score) == ("CER", 90)
    (alone,) = rank({"a": mixed(1, 90)[2:]}).tables
    assert (alone.measure.name, alone.measure.label) == ("wer", "CER")
