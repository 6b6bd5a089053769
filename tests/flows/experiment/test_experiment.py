import csv
import io
from collections import Counter

import numpy as np
import pytest
from scipy import stats

import rcscme
from rcscme.flows.experiment.grid import paper_noises, plan_variants
from rcscme.flows.experiment.outputs import Tables
from rcscme.flows.experiment.trials import gather_trials, summarise
from rcscme.flows.simulation.scenes import Scene
from rcscme.metrics.sdr import SdrMeter
from rcscme.signals import Block
from rcscme.storage.cache.stores import StageCache
from rcscme.tasks.experiment.trial import SceneScorer, SceneScores, TrialScores, scored_stops
from tests.scenes import scene

RATE = 8000
QUICK = {"ilrma.iterations": 10, "ilrma.bases": 2, "mnmf.iterations": 6}
MIXTURE, TARGET = scene(seconds=1.5, rate=RATE)


def run_trial(folder, methods, changes=None, mixture=MIXTURE, target=TARGET, seed=3):
    variants = plan_variants(methods, QUICK | (changes or {}))
    scorer = SceneScorer(Block(mixture, RATE), target, StageCache(str(folder)), 12)
    return variants, scorer.trial(variants, seed), scorer.counts["computed"]


def direct_sdr(method, changes, mixture=MIXTURE, target=TARGET):
    settings = {**QUICK, "ilrma.seed": 3, **changes}
    return SdrMeter(target).sdr(rcscme.enhance(mixture, RATE, method, settings=settings))


@pytest.mark.filterwarnings("ignore:digital silence")
@pytest.mark.parametrize("silence", [0, RATE])
@pytest.mark.parametrize(
    ("method", "count"),
    [("rcscme", "em.iterations"), ("fastmnmf", "mnmf.iterations"), ("ilrma-fastmnmf", "mnmf.iterations")],
)
def test_one_pass_scores_what_separate_runs_do(tmp_path, method, count, silence):
    audio = np.pad(MIXTURE, ((silence, 0), (0, 0))), np.pad(TARGET, (silence, 0))
    (variant, *_), (outcome, *_), _ = run_trial(tmp_path, [method], None, *audio)
    assert scored_stops(variant, 12)[-1] == 12
    separate = [direct_sdr(method, {count: stop}, *audio) for stop in scored_stops(variant, 12)]
    np.testing.assert_allclose(outcome.blind, separate, atol=1e-3)


@pytest.mark.filterwarnings("ignore:no talker stands out")
def test_the_reference_overrules_a_wrong_choice_and_only_that(tmp_path):
    _, (right,), _ = run_trial(tmp_path, ["mwf2"])
    assert right.wrong is False
    assert right.with_reference == right.blind
    noise = MIXTURE[:, 0] - TARGET  # as the reference, it makes the talker's output the wrong one
    _, (wrong,), _ = run_trial(tmp_path, ["mwf2"], target=noise)
    best = np.argmax([direct_sdr("ilrma", {"scm.target": output}, target=noise) for output in range(3)])
    assert wrong.wrong is True
    assert wrong.blind == pytest.approx(direct_sdr("mwf2", {}, target=noise), abs=1e-3)
    assert wrong.with_reference == pytest.approx(
        direct_sdr("mwf2", {"scm.target": best}, target=noise), abs=1e-3
    )


def test_only_what_changed_is_computed_again(tmp_path):
    _, first, computed = run_trial(tmp_path, ["ilrma", "bssa"])
    assert computed == 3  # the two methods, and the score of each output
    _, again, computed = run_trial(tmp_path, ["ilrma", "bssa"])
    assert (again, computed) == (first, 0)
    assert run_trial(tmp_path, ["ilrma", "bssa", "mwf1"])[2] == 1
    assert run_trial(tmp_path, ["ilrma", "bssa", "mwf1"], {"bssa.floor": 0.5})[2] == 1
    assert run_trial(tmp_path, ["ilrma"], seed=4)[2] == 2
    assert run_trial(tmp_path, ["ilrma"], target=np.roll(TARGET, 1))[2] == 2


def test_settings_that_would_void_the_scores_are_refused():
    for changes in ({"ilrma.seed": 1}, {"audio.reference_channel": 1}, {"input.channels": "1,2"}):
        with pytest.raises(rcscme.InputError):
            plan_variants(["rcscme"], changes)


@pytest.mark.parametrize("name", ["blocks.length_s", "blocks.context_s", "output.encoding"])
def test_settings_that_it_would_ignore_are_refused(name):
    with pytest.raises(rcscme.InputError, match=f"{name} has no effect"):
        plan_variants(["rcscme"], {name: "float" if "output" in name else 8})


def test_the_papers_noises_are_found_by_name():
    assert paper_noises(["babble", "DKITCHEN", "PCAFETER", "PSTATION"]) == ["babble", "PSTATION", "PCAFETER"]
    assert paper_noises(["babble", "wind"]) == ["babble", "wind"]


@pytest.fixture
def trials():
    """Three scenes, each with its own peak, and two seeds that lie 1 dB to either side."""
    variants = plan_variants(["ilrma", "rcscme"], {"em.iterations": 1})
    curves = np.array([[9.0, 5, 1], [1, 6, 2], [2, 7, 9]])
    scores = {}
    for index, curve in enumerate(curves):
        rows = (np.array([index + 0.0]), curve, curve - 0.5)
        outcomes = [
            [TrialScores(row + 10 + seed, row + 12 + seed, index == 0 and seed == 1) for row in rows]
            for seed in (-1, 1)
        ]
        scores[Scene(str(index), "=cafe|", f"talker{index}", "0deg")] = SceneScores(
            10, outcomes, Counter(), 0
        )
    return gather_trials(scores, variants, 3)


def test_the_peak_is_that_of_the_mean_curve_and_seeds_do_not_narrow_the_interval(trials):
    cell = summarise(trials, "rcscme", "=cafe|", "blind")
    assert [(each.iteration, each.mean) for each in (cell.peak, cell.last, cell.default)] == [
        (2, 6),
        (3, 4),
        (1, 4),
    ]
    low, high = stats.ttest_1samp([5, 6, 7], 0).confidence_interval()
    assert cell.peak.margin == pytest.approx((high - low) / 2)


def test_the_tables_say_what_the_trials_hold(trials):
    tables = Tables(trials)
    lines = tables.markdown().splitlines()
    assert "| method | =cafe\\| |" in lines
    assert "| `rcscme` | 6.0 ±2.5 / 4.0 ±10.8 [10.6 / 10.2] |" in lines
    assert "| `rcscme` | 8.0 ±2.5 / 6.0 ±10.8 |" in lines
    assert "| `ilrma` | 16.7% |" in lines
    assert "| 0.1 | learned - fixed | +0.50 ±0.00 / +0.50 ±0.00 |" in lines
    ilrma = next(csv.DictReader(io.StringIO(tables.csv())))
    expected = {"method": "ilrma", "noise": "'=cafe|", "peak": "1.0", "last": "", "published_peak": "6.4"}
    assert expected.items() <= ilrma.items()
