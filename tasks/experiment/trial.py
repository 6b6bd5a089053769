"""The experiment's Prefect task: every seed and method on one scene. Only the scores are cached."""

import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from prefect import task

from rcscme import chain
from rcscme.algorithms.em import estimate_variances, iterate_em, trace_variances
from rcscme.algorithms.scm import estimate_scm
from rcscme.methods import baselines, find_method
from rcscme.methods.baselines.fastmnmf import iterate_fastmnmf
from rcscme.methods.baselines.full_rank import fit_fastmnmf
from rcscme.metrics.sdr import SdrMeter
from rcscme.settings import Settings
from rcscme.signals import Block
from rcscme.steps import MemoryStore, Step, Store, digest, in_order, recipe_keys, run_steps
from rcscme.storage.audio import open_recording
from rcscme.storage.cache.keys import content_key
from rcscme.storage.cache.stores import StageCache
from rcscme.storage.recording import Recording, Source
from rcscme.tasks.attempts import RETRIED, Batch, Report, Result
from rcscme.tasks.experiment.variants import Variant

STAGE = "trial"
SCORE_VERSION = 1

# Where a curve is scored, by method: the section that counts its iterations, and the counts.
# The EM peaks early and sharply; FastMNMF moves slowly.
_EM_STOPS, _FASTMNMF_STOPS = ("em", (1, 2, 3, 5, 7, 10, 14, 20, 30, 50, 100)), ("mnmf", (5, 20, 50, 100))
_STOPS = {
    "rcscme": _EM_STOPS,
    "rcscme-conventional": _EM_STOPS,
    "fastmnmf": _FASTMNMF_STOPS,
    "ilrma-fastmnmf": _FASTMNMF_STOPS,
}
# An iterative step's function, and its twin that gives the result at every stop from one pass.
_TRACES: dict[Callable[..., Any], Callable[..., Iterator[Any]]] = {
    estimate_variances: lambda mixture, model, stops, settings: iterate_em(
        mixture.spectrogram, model, settings, stops
    ),
    fit_fastmnmf: lambda mixture, start, stops, iterations: iterate_fastmnmf(
        mixture.spectrogram, start, stops
    ),
}
_TRACES[trace_variances] = _TRACES[estimate_variances]


def default_stop(variant: Variant) -> int | None:
    """Return the variant's own iteration count, or None if its method has no curve."""
    return (
        getattr(variant.settings, _STOPS[variant.method][0]).iterations if variant.method in _STOPS else None
    )


def scored_stops(variant: Variant, last: int) -> tuple[int, ...]:
    """List the iteration counts at which a variant is scored. They are none if its method has no curve."""
    if (default := default_stop(variant)) is None:
        return ()
    return tuple(sorted({*(stop for stop in _STOPS[variant.method][1] if stop < last), last, default}))


@dataclass(frozen=True)
class TrialScores:
    """One method in one trial. An SDR for each stop, or a single one."""

    blind: np.ndarray
    with_reference: np.ndarray  # with the output that the reference picks
    wrong: bool | None  # whether that is another output; None if the method makes no single choice


@dataclass(frozen=True)
class SceneScores:
    input_sdr: float
    trials: list[list[TrialScores]]  # by seed, then by variant
    counts: Mapping[str, int]
    cpu_s: float


class SceneScorer:
    """Scores variants on one scene. `last` is the iteration count at which their curves end."""

    def __init__(self, block: Block, target: np.ndarray, cache: StageCache, last: int) -> None:
        self._last = last
        self._block, self._cache, self._meter = block, cache, SdrMeter(target)
        self._content = content_key([block.samples, target], block.sample_rate)
        self._store = MemoryStore()
        self._for_trial: dict[str, Any] = {}
        self.input_sdr = self._meter.sdr(block.samples[:, 0])
        self.counts = Counter(computed=0, cached=0)

    def trial(self, variants: Sequence[Variant], seed: int) -> list[TrialScores]:
        self._for_trial.clear()
        self._store.results = {key: kept for key, kept in self._store.results.items() if key[0] == "stft"}
        return [self._score(variant, variant.settings.updated({"ilrma.seed": seed})) for variant in variants]

    def _score(self, variant: Variant, settings: Settings) -> TrialScores:
        method, stops = find_method(variant.method), scored_stops(variant, self._last)
        build = method.build
        blind = self._scores([build(settings)], stops)
        if method not in (*chain.METHODS, *baselines.METHODS):  # the others pick no single output
            return TrialScores(blind, blind, None)
        # A method that takes its talker from the demixing is judged on the demixing's outputs.
        inherits = any(step.run is estimate_scm for step in in_order(build(settings)))
        judge = chain.build_demixing_only if inherits else build
        outputs = range(len(self._result(in_order(judge(settings))[0]).channel))
        pinned = [settings.updated({"scm.target": output}) for output in outputs]
        picked, *each = self._scores([judge(choice) for choice in (settings, *pinned)], ())
        if picked >= max(each):
            return TrialScores(blind, blind, False)
        return TrialScores(blind, self._scores([build(pinned[np.argmax(each)])], stops), True)

    def _scores(self, ends: Sequence[Step], stops: Sequence[int]) -> np.ndarray:
        """Return the SDR that each of these last steps gives at each stop, as one entry of the cache."""
        key = digest(self._content, [_key(last) for last in ends], stops, SCORE_VERSION)
        if key not in self._for_trial:
            stored = self._cache.load(STAGE, key)
            self.counts["computed" if stored is None else "cached"] += 1
            if stored is None:
                scores = [score for last in ends for score in self._curve(last, stops)]
                stored = xr.Dataset({"sdr": ("estimate", scores)})
                self._cache.save(STAGE, key, stored)
            self._for_trial[key] = stored["sdr"].values
        return self._for_trial[key]

    def _curve(self, last: Step, stops: Sequence[int]) -> Iterator[float]:
        if not stops:
            yield self._meter.sdr(self._result(last).samples[:, 0])
            return
        (fit,) = (step for step in in_order(last) if step.run in _TRACES)
        signal, waveform = self._result(last.inputs[0]), last.inputs[1]
        for state in self._trace(fit, stops):
            store = _Substituted(self._store, fit, state)
            if signal.silences or signal.obstacle:
                yield self._meter.sdr(run_steps(last, self._block, store).samples[:, 0])
            else:  # the last step would only change the level, which SDR ignores
                yield self._meter.sdr(run_steps(waveform, self._block, store).samples[0])

    def _trace(self, fit: Step, stops: Sequence[int]) -> list[Any]:
        key = digest(_key(fit), stops)
        if key not in self._for_trial:
            inputs = [self._result(earlier) for earlier in fit.inputs]
            states = self._for_trial[key] = list(_TRACES[fit.run](*inputs, stops, **fit.settings))
            own = getattr(fit.settings.get("settings"), "iterations", fit.settings.get("iterations"))
            self._store.save(fit, states[stops.index(own)])
        return self._for_trial[key]

    def _result(self, step: Step) -> Any:
        return run_steps(step, self._block, self._store)


@dataclass
class _Substituted(Store):
    """The store as it would be if `fit` had given `state`."""

    store: Store
    fit: Step
    state: Any

    def load(self, step: Step) -> Any:
        if self.fit in in_order(step):
            return self.state if step is self.fit else None
        return self.store.load(step)

    def save(self, step: Step, result: Any) -> Any:
        return result if self.fit in in_order(step) else self.store.save(step, result)


def _key(step: Step) -> str:
    return recipe_keys(in_order(step))[step]


@dataclass(frozen=True)
class Experiment:
    output: str
    cache: str
    variants: Sequence[Variant]
    seeds: int
    iterations: int


@task(name="scene", **RETRIED)
def score_scene(batch: Batch[tuple[str, str]]) -> Report:
    """Score each item, which is the locations of a scene's mixture and target."""
    return batch.attempt(lambda items: [Result(_score(batch.job, item)) for item in items])


def _score(job: Experiment, locations: tuple[str, str]) -> SceneScores:
    began, ((mixture, rate), (target, _)) = time.process_time(), map(_read, locations)
    scorer = SceneScorer(Block(mixture, rate), target[:, 0], StageCache(job.cache), job.iterations)
    trials = [scorer.trial(job.variants, seed) for seed in range(job.seeds)]
    return SceneScores(scorer.input_sdr, trials, scorer.counts, time.process_time() - began)


def _read(location: str) -> tuple[np.ndarray, int]:
    with open_recording(Recording(location, (Source(location),))) as reader:
        return reader.read(0, reader.length), reader.sample_rate
