"""The paper's experiment as a Prefect flow: noises x talkers x directions x seeds x methods."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from prefect import State, flow
from prefect.states import Completed

from rcscme.errors import InputError
from rcscme.flows.experiment.outputs import write_outputs
from rcscme.flows.experiment.trials import gather_trials
from rcscme.flows.runners.pool import OwnWorkers, start_workers
from rcscme.flows.runners.record import Record, call_from_command, last_state, prepared
from rcscme.flows.simulation.scenes import MANIFEST, Scene, Simulation
from rcscme.storage import files
from rcscme.storage.cache.keys import plain
from rcscme.storage.cache.stores import StageCache
from rcscme.storage.output.lock import lock_output
from rcscme.tasks.attempts import Needs
from rcscme.tasks.experiment.trial import Experiment, SceneScores, score_scene


def run_experiment(
    experiment: Experiment,
    simulation: Simulation,
    workers: int | None = None,
    cluster: str | None = None,
    on_scene: Callable[[], None] = lambda: None,
) -> dict:
    """Simulate, score and write every output. Returns the account of the run that experiment.json holds."""
    if files.is_url(experiment.output):
        raise InputError("The experiment writes into a local or mounted folder. Only --cache may be a URL.")
    began = time.monotonic()
    files.check_writable(experiment.output, "output folder")
    files.check_writable(experiment.cache, "cache")
    with lock_output(experiment.output):
        StageCache(experiment.cache).create()
        folder = files.join(experiment.output, "scenes")
        written = simulation.write(folder)
        scenes = {
            (each.location(folder, "mixture"), each.location(folder, "target")): each for each in written
        }
        scoring = _Scoring(experiment, scenes, files.join(folder, MANIFEST), workers, cluster, on_scene)
        methods = [variant.name for variant in experiment.variants]
        call_from_command(
            score_scenes, scoring, output=experiment.output, methods=methods, seeds=experiment.seeds
        )
        scores = {scene: scoring.scores[place] for place, scene in scenes.items()}
        trials = gather_trials(scores, experiment.variants, experiment.iterations)
        account = {
            "trials": len(scenes) * experiment.seeds,
            "scores": {
                kind: sum(each.counts[kind] for each in scores.values()) for kind in ("computed", "cached")
            },
            "worker_cpu_s": round(sum(each.cpu_s for each in scores.values()), 1),
            "wall_s": round(time.monotonic() - began, 1),
            "scene": plain(simulation.settings),
            "methods": {variant.name: plain(variant.settings) for variant in experiment.variants},
        }
        write_outputs(experiment.output, trials, account)
    return account


@dataclass
class _Scoring:
    experiment: Experiment
    scenes: dict[tuple[str, str], Scene]  # by the locations of the mixture and the target
    manifest: str
    workers: int | None
    cluster: str | None
    on_scene: Callable[[], None]
    scores: dict[tuple[str, str], SceneScores] = field(default_factory=dict)


@flow(name="rcscme-experiment", task_runner=OwnWorkers(), persist_result=False)
def score_scenes(output: str, methods: list[str], seeds: int) -> Any:
    """Score each method and seed on each scene. `rcscme experiment` prepares and calls it."""
    return last_state(_score)


def _score(record: Record) -> State[Any]:
    scoring: _Scoring = prepared()
    scenes, lost = scoring.scenes, []
    needs = Needs.as_seen_here({"scenes": [scoring.manifest]}, {"cache": scoring.experiment.cache})
    record.expect(len(scenes), "scenes")
    with start_workers(scoring.workers, scoring.cluster, record, needs, most_needed=len(scenes)) as pool:
        for results in pool.run(score_scene, scoring.experiment, ([place] for place in scenes)):
            for place, result in results.items():
                scoring.scores[place] = result.value
                lost += [f"{scenes[place].id}: {result.error}"] if result.error else []
                scoring.on_scene()
                record.advance(1)
    if lost:  # a mean over the scenes that happened to work would mislead
        raise InputError(
            f"{len(lost)} of {len(scenes)} scenes could not be scored, so no table was written. "
            f"Finished trials are kept. The first was {lost[0]}"
        )
    return Completed(message=f"All {len(scenes)} scenes are scored.")
