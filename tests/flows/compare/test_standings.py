"""Variants and their ranking, with no audio."""

import pytest

from rcscme import InputError
from rcscme.flows.compare.standings import rank
from rcscme.flows.compare.variants import parse_vary, plan_variants
from rcscme.storage.cuts import WHOLE
from rcscme.storage.output.rows import Row
from rcscme.tasks.request import Request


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
    wer, dnsmos = steady.boards
    assert (wer.standings["a"].score, wer.standings["a"].against_microphone.mean) == (35, -45)
    assert wer.verdict(wer.standings["b"].against_best) == "worse"
    assert dnsmos.verdict(dnsmos.standings["b"].against_best) == "better"
    unsteady = rank({"a": rows(base), "b": rows([9, 1, 9, 2, 9, 3])})
    assert (unsteady.best, unsteady.tied) == (None, ["a", "b"])
    assert rank({"a": rows(base), "b": rows(base, dnsmos=3)}, rank_by="dnsmos").best == "b"


def test_failing_on_the_hard_recordings_wins_nothing():
    standings = rank(
        {"quits": rows([2, 2, 2, None]), "tries": rows([1, 1, 1, 9]), "broken": rows([None] * 4)}
    )
    assert (standings.order, standings.boards[0].recordings) == (["tries", "quits", "broken"], 3)


def test_one_recording_or_no_score_names_no_best():
    assert rank({"a": rows([0]), "b": rows([9])}).best is None
    assert rank({"a": [Row("r")], "b": [Row("r")]}).boards == ()
    assert rank({"a": rows([0, None]), "b": rows([None, 0])}).best is None
