"""The paper's methods, from waveform to waveform."""

import csv

import numpy as np
import pytest
import soundfile

import rcscme
from rcscme.methods import find_method
from rcscme.metrics.sdr import SdrMeter
from rcscme.signals import Block
from rcscme.steps import MemoryStore, in_order, run_steps
from tests.planted import error
from tests.scenes import scene, snr_db

METHODS = ("ilrma", "rcscme", "rcscme-conventional")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("factor", [1e-4, 1e4])
def test_scaling_the_input_only_scales_the_output(method, factor):
    mixture, _ = scene()
    wanted = rcscme.enhance(mixture, 16000, method)
    assert error(rcscme.enhance(mixture * factor, 16000, method) / factor, wanted) < 1e-3


@pytest.mark.parametrize("channels", [2, 3, 8])
def test_the_em_improves_on_ilrma(channels):
    mixture, target = scene(seconds=4, channels=channels)
    demixed, filtered = (snr_db(rcscme.enhance(mixture, 16000, name), target) for name in METHODS[:2])
    assert filtered > demixed + 1 > 1


@pytest.mark.parametrize("name", ["rcscme", "rcscme-conventional", "rcscme-plus", "rcscme-wpe"])
def test_a_trace_is_monotone_and_changes_no_audio(name):
    (mixture, _), method, store = scene(), find_method(name), MemoryStore()
    last, block = method.build(method.settings({"trace.enabled": True})), Block(mixture, 16000)
    steps = {step.name: step for step in in_order(last)}
    separation, variances = (run_steps(steps[step], block, store) for step in ("ilrma", "em"))
    assert np.diff(separation.iteration).tolist() == [1] * (method.settings().ilrma.iterations - 1)
    assert (np.diff(separation.cost) < 0).all()
    assert variances.iteration.tolist() == list(range(11))
    assert (np.diff(variances.log_likelihood) > 0).all()
    traced = rcscme.enhance(mixture, 16000, name, settings={"trace.enabled": True})
    np.testing.assert_array_equal(traced, rcscme.enhance(mixture, 16000, name))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["simulated", "measured"])
def test_quality_is_that_of_an_independent_implementation(data, name):
    with open(data / "scenes/baseline.csv", newline="") as file:
        baseline = [row for row in csv.DictReader(file) if row["set"] == name]
    improvements = []
    for path in sorted((data / "scenes" / name / "mixture").glob("*.flac")):
        mixture, rate = soundfile.read(path)
        meter = SdrMeter(soundfile.read(path.parents[1] / "target" / path.name)[0])
        scores = [meter.sdr(rcscme.enhance(mixture, rate, method)) for method in METHODS]
        improvements.append(np.array(scores) - meter.sdr(mixture[:, 0]))
    medians = dict(zip(METHODS, np.median(improvements, 0), strict=True))
    for method, median in medians.items():
        theirs = np.median([float(row["sdr_improvement"]) for row in baseline if row["method"] == method])
        assert median > theirs - 0.7, method
    assert medians["rcscme"] > medians["ilrma"]
