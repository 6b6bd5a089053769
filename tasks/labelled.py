"""The stage cache as the executor's store. Results go in as labelled Datasets, and come out as they were."""

from typing import Any

from rcscme.steps import Step, Store, digest
from rcscme.storage.cache.labels import Labeller
from rcscme.tasks.job import Job


class CacheStore(Store):
    """For the block with this content.

    A lean job keeps a block's audio only for an `owner`, the recording that it is one of several blocks of.
    That store is the owner's alone, so that dropping it cannot take it from under another recording.
    """

    def __init__(self, job: Job, content: str, owner: str | None = None) -> None:
        self._job, self._content, self._cache, self._labeller = job, content, job.stage_cache, Labeller()
        self._interim = None
        if owner is not None and job.keep == "lean" and job.reaches("audio"):
            self._interim = digest(job.keys(content, job.last), job.output, owner)

    def holds(self, step: Step) -> bool:
        return self._job.holds(self._content, step)

    def load(self, step: Step) -> Any:
        return None if self._job.forces(step.stage) else self.read(step)

    def read(self, step: Step) -> Any:
        """As `load`, but also where the job computes the stage anew."""
        for key in self._keys(step):
            if (dataset := self._cache.load(step.stage, key)) is not None:
                return self._labeller.result(step, dataset)
        return None

    def save(self, step: Step, result: Any) -> Any:
        result, job = self._labeller.take(step, result), self._job
        if step in job.stored or (step is job.last and self._interim):
            kept = job.kept_of(step, self._labeller.dataset(step, result))
            self._cache.save(step.stage, self._keys(step)[0], kept, replace=job.forces(step.stage))
        return result

    def drop_interim(self) -> None:
        if self._interim:
            self._cache.delete(self._cache.store(self._job.last.stage, self._interim))

    def _keys(self, step: Step) -> list[str]:
        interim = [self._interim] if self._interim and step is self._job.last else []
        return [*interim, *self._job.keys(self._content, step)]
