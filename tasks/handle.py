"""What the stage tasks pass on: a group of recordings after one stage."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from rcscme.errors import InputError, unknown_name
from rcscme.meetings.each_turn import PREFIX
from rcscme.steps import STAGES, Step, digest, in_order
from rcscme.storage.cache.found_turns import DIARISATION
from rcscme.storage.cache.keys import content_key, plain
from rcscme.storage.cache.labels import of_turn, score_dataset, with_turn
from rcscme.storage.cache.lean import FACTORS
from rcscme.storage.cache.stages import ON_REQUEST, UNUSED
from rcscme.storage.cuts import TURNS, Part
from rcscme.storage.output.rows import Row
from rcscme.tasks.job import Job
from rcscme.tasks.work import BlockWork, CacheStore, Failure, OpenFiles, RecordingWork


class Handle:
    """A group of recordings after one stage.

    Within a process it carries the live arrays, as far as they fit in memory. It pickles as paths and keys,
    and then reads the cache or computes again. Neither a stage nor `replace` changes the handle it is given.
    """

    def __init__(
        self, job: Job, stage: str | None, works: Iterable[RecordingWork], blocks: dict[int, BlockWork]
    ) -> None:
        self.job, self.stage, self.blocks = job, stage, blocks
        self.works = {work.row.id: work for work in works}
        self.seconds: dict[str, float] = {}  # spent so far, by stage
        self.diarisations: dict[str, str] = {}  # after `diarise`, each whole recording's store
        self.note_blocks()

    def __repr__(self) -> str:
        return f"<Handle after {self.stage or 'load'}: {len(self.ids)} recordings, {len(self.failed)} failed>"

    @property
    def ids(self) -> list[str]:
        """The ids of all its recordings, those that have failed too."""
        return list(self.works)

    @property
    def failed(self) -> dict[str, str]:
        """The error of each recording that has failed, by id. Later stages pass over these."""
        return {name: work.row.message for name, work in self.works.items() if work.has_failed}

    @property
    def rows(self) -> list[dict[str, Any]]:
        """A row for each recording, by the column names of results.csv, as far as they are known."""
        return [as_columns(work.row) for work in self.works.values()]

    def open(self, recording_id: str, block: int = 0, step: str | None = None) -> xr.Dataset:
        """Give this stage's result for one recording. Changing the Dataset changes nothing else.

        `block` counts the blocks of a long recording: `attrs["blocks"]` says how many there are, and
        `attrs["start_s"]` where this one starts. `step` names another step, such as "ilrma-256ms".
        """
        if self.stage is None and recording_id in self.diarisations:
            if (activity := self.job.stage_cache.load(DIARISATION, self.diarisations[recording_id])) is None:
                raise InputError(f"The diarisation of {recording_id!r} has left the cache. Diarise it again.")
            return activity
        work = self._work(recording_id)
        if (step or self.stage) == "evaluation":
            return score_dataset(work.row)
        (number, part), name = self._part(work, block), step or self.stage
        found, notes = self.blocks[number], {}
        if work.job.cut == TURNS and work.job.definition.turns and name in ON_REQUEST:
            job = replace(work.job, own_method=replace(work.job.definition, turns=None), keep="lean")
            found, notes = replace(found, job=job, replaced={}, live=None), {"note": UNUSED}
        dataset = of_turn(self._dataset(found, self._step(found.job, step)), part.piece).copy(deep=True)
        return dataset.assign_attrs(notes, block=block, blocks=len(work.parts), start_s=part.start_s)

    def replace(
        self, recording_id: str, dataset: xr.Dataset, block: int = 0, step: str | None = None
    ) -> "Handle":
        """Give a new handle, in which `dataset` stands for what `open` gives.

        The Dataset must have the same variables and sizes. It is stored under a key made from its content,
        and so are the results that follow from it. No other run finds them in a shared cache.
        """
        if self.stage == "evaluation":
            raise InputError("Scores cannot be replaced. Replace a stage of an earlier handle.")
        work = self._work(recording_id)
        number, part = self._part(work, block)
        old, chosen = self.blocks[number], self._step(work.job, step)
        whole = self._dataset(old, chosen)
        whole = with_turn(whole, part.piece, _conformed(dataset, of_turn(whole, part.piece)))
        values = (np.asarray(whole.variables[name].values) for name in sorted(map(str, whole.variables)))
        key = digest("replaced", work.job.recipes[chosen], content_key(values, 0), whole.attrs)
        # A result that was replaced further on would hide this one.
        following = {each.name for each in work.job.recipes if chosen in in_order(each)}
        kept = {name: own for name, own in old.replaced.items() if name not in following}
        new = replace(old, replaced=kept | {chosen.name: key}, live=None)
        work.job.stage_cache.save(chosen.stage, CacheStore(new).keys(chosen)[0], whole)
        changed = self.after(self.stage)
        changed.blocks[number] = new
        changed.works[recording_id].row.output = ""  # a file that has been written is not this audio
        return changed

    def split(self, parts: int) -> list["Handle"]:
        """Share the recordings out among at most so many handles, to `map` a stage over them.

        The turns of one meeting stay together.
        """
        together = defaultdict[object, list[RecordingWork]](list)
        for name, work in self.works.items():
            together[work.item.recording.sources if work.job.cut == TURNS else name].append(work.copy())
        units, handles = list(together.values()), []
        for first in range(min(max(parts, 1), len(units))):
            works = [work for unit in units[first :: max(parts, 1)] for work in unit]
            blocks = {number: self.blocks[number] for work in works for number, _ in work.parts}
            handles.append(Handle(self.job, self.stage, works, dict(sorted(blocks.items()))))
        return handles

    def after(self, stage: str | None) -> "Handle":
        """Give a copy that a stage may change."""
        if stage and self.stage and STAGES.index(stage) < STAGES.index(self.stage):
            raise InputError(f"The stage {stage} comes before {self.stage}. Give it an earlier handle.")
        later = Handle(self.job, stage, (work.copy() for work in self.works.values()), dict(self.blocks))
        later.seconds = dict(self.seconds)
        return later

    def advance_blocks(self, stage: str) -> None:
        """Take each block that a living recording needs through a stage. An error fails that block alone."""
        with OpenFiles() as opened:
            for work in self.works.values():
                for number, _ in work.parts:
                    block = self.blocks[number]
                    if not (work.has_failed or block.failure or block.has_passed(stage)):
                        try:
                            block = block.advance(stage, opened, self.seconds)[0]
                        except Exception as error:
                            block = replace(block, failure=Failure.of(error), live=None)
                        self.blocks[number] = block
        self.note_blocks()

    def note_blocks(self) -> None:
        """Tell each recording what its blocks have computed, and whether one has failed."""
        for work in self.works.values():
            for block in (self.blocks[number] for number, _ in work.parts):
                work.computed |= block.computed
                if block.failure and not work.has_failed:
                    work.fail(block.failure)
            if not work.has_failed:
                work.row.message = "; ".join(dict.fromkeys(work.notes))

    def _work(self, recording_id: str) -> RecordingWork:
        if (work := self.works.get(recording_id)) is None:
            raise unknown_name("recording", str(recording_id), self.ids)
        if work.has_failed:
            raise InputError(f"{recording_id!r} has failed: {work.row.message}")
        return work

    def _part(self, work: RecordingWork, block: int) -> tuple[int, Part]:
        if not 0 <= block < len(work.parts):
            raise InputError(f"{work.row.id!r} has blocks 0 to {len(work.parts) - 1}, not {block}.")
        return work.parts[block]

    def _step(self, job: Job, name: str | None) -> Step:
        """Find a step of this stage or an earlier one. By default it is the one that names the stage."""
        if self.stage is None:
            raise InputError("No stage has run on this handle. Start with stft(handle).")
        done = {x.name: x for x in job.recipes if STAGES.index(x.stage) <= STAGES.index(self.stage)}
        names = [name] if name else [PREFIX + self.stage, self.stage]
        if step := next((done[each] for each in names if each in done), None):
            return step
        raise InputError(
            f"{job.method} takes no step {names[-1]!r} here. Name one with step=: {', '.join(done)}."
        )

    def _dataset(self, block: BlockWork, step: Step) -> xr.Dataset:
        with OpenFiles() as opened:
            result, labeller = block.result(step, opened)
        return labeller.dataset(step, result)


def as_columns(row: Row) -> dict[str, Any]:
    return {name: value for name, value in vars(row).items() if name != "scores"} | row.scores


def _conformed(given: xr.Dataset, own: xr.Dataset) -> xr.Dataset:
    """Give a user's values and attributes the form of the stage's own Dataset, or say why they do not fit."""
    if not isinstance(given, xr.Dataset):
        raise InputError(
            f"replace takes an xarray.Dataset like the one that open gives, not {type(given).__name__}."
        )
    fitted = own.copy()
    for name, expected in own.data_vars.items():
        if name not in given and name in FACTORS:  # a lean cache gives none
            continue
        if name not in given:
            raise InputError(f"The Dataset lacks the variable {name!r}. Keep all that open gives.")
        if dict(given[name].sizes) != dict(expected.sizes):
            raise InputError(
                f"{name} has the shape {dict(given[name].sizes)}, and must have {dict(expected.sizes)}."
            )
        for axis in expected.dims:
            if axis in given.coords and axis in own.coords and not np.array_equal(given[axis], own[axis]):
                # Reordered labels would otherwise be read as reordered values, or the other way round.
                raise InputError(f"The coordinate {axis!r} has changed. Keep it as open gives it.")
        values = given[name].transpose(*expected.dims).values
        if not np.can_cast(values.dtype, expected.dtype, "same_kind"):
            raise InputError(f"{name} holds {values.dtype}, and must hold {expected.dtype}.")
        if not np.isfinite(values := np.ascontiguousarray(values, expected.dtype)).all():
            raise InputError(f"{name} holds NaN or infinity. Give finite values.")
        fitted[name] = expected.copy(data=values)
    # Arithmetic in xarray drops attributes, so those that are missing keep their values.
    changed = {
        name: np.asarray(v).tolist() if isinstance(v, np.generic | np.ndarray) else v
        for name, v in given.attrs.items()
    }
    return fitted.assign_attrs(plain({name: changed.get(name, value) for name, value in own.attrs.items()}))
