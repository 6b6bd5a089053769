"""The experiment's Prefect task: every seed and method on one scene."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from prefect import task

from rcscme.signals import Block
from rcscme.storage.audio import open_recording
from rcscme.storage.cache.stores import StageCache
from rcscme.storage.recording import Recording, Source
from rcscme.tasks.attempts import RETRIED, Batch, Report, Result
from rcscme.tasks.experiment.trial import SceneScorer, SceneScores
from rcscme.tasks.experiment.variants import Variant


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
