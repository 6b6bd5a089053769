"""Open the stages of the recordings that a run has been through, and compute those that it did not keep."""

import contextlib
import functools
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from rcscme.errors import InputError, unknown_name
from rcscme.meetings.graphs import build_on_each_turn
from rcscme.methods import find_method
from rcscme.signals import Block
from rcscme.steps import Step, Store, in_order, recipe_keys, run_steps
from rcscme.storage import files
from rcscme.storage.cache.found_turns import DIARISATION, FoundTurns, with_found_turns, without_labels
from rcscme.storage.cache.keys import block_key, store_key
from rcscme.storage.cache.lean import slim_key
from rcscme.storage.cache.stores import StageCache, read_store
from rcscme.storage.corpus import CorpusOptions, find_corpus
from rcscme.storage.cuts import TURNS, WHOLE, OpenAudio, build_for
from rcscme.storage.output.ledger import Entry, Ledger, open_ledger
from rcscme.storage.output.shards import shard_folders
from rcscme.storage.recording import Recording
from rcscme.storage.versions import FORMAT_VERSION

if TYPE_CHECKING:
    import xarray as xr

# A method that separates turns in its own way has neither stage. Its turns are given them on request.
ON_REQUEST = ("ilrma", "scm")
UNUSED = "computed on request; the turn's audio does not come from it"


def open_stage(
    output_dir: str | os.PathLike[str], recording_id: str, stage: str, block: int = 0
) -> "xr.Dataset":
    """Give one stage of a recording in a run's output folder, checked and in memory.

    `stage` is stft, ilrma, scm, em, audio or evaluation, or another step that `rcscme inspect` lists.
    After --diarise it may also be diarisation, for the id of a whole recording.
    One that the run did not keep is computed now, from the corpus and the stores that it did keep.
    A long recording is stored block by block: `attrs["blocks"]` says how many there are, and
    `attrs["start_s"]` where this one starts in the input.
    """
    with open_output(output_dir) as output:
        if stage == DIARISATION:
            return output.diarisation(recording_id)
        named = output.steps_named(recording_id, stage)
    if not 0 <= block < len(named):
        raise InputError(f"{recording_id!r} has blocks 0 to {len(named) - 1} of {stage}, not {block}.")
    dataset = named[block].read(whole=True)
    dataset.attrs.update(block=block, blocks=len(named))
    return dataset


@dataclass(frozen=True)
class StoredStep:
    """One step on one block of a recording, whether its result is stored or not."""

    name: str
    stage: str
    block: int
    location: str
    stored: bool
    is_slim: bool  # the store lacks ILRMA's NMF factors
    entry: Entry
    job: "_Job"

    def read(self, whole: bool = False) -> "xr.Dataset":
        """Read its store, or compute the result now. `whole` also computes what a lean store leaves out."""
        from rcscme.storage.cache.labels import of_turn
        from rcscme.storage.cache.zarr_format import DamagedStoreError

        try:
            dataset = read_store(self.location)
        except DamagedStoreError as error:
            raise InputError(
                f"{self.location} is damaged: {error}. Run again with --rerun {self.stage}."
            ) from None
        except FileNotFoundError:
            dataset = self._compute()
        else:
            dataset = of_turn(dataset, self.piece)
            if whole and self.is_slim:
                with contextlib.suppress(InputError):  # without the corpus, the demixing is all there is
                    source, dataset = dataset.encoding, self._compute()
                    dataset.encoding = source
        if self.entry.places and self.stage != "evaluation":
            dataset.attrs["start_s"] = self.entry.places[self.block][0]
        return dataset

    @property
    def piece(self) -> int | None:
        return self.entry.places[self.block][1] if self.entry.places else None

    def _compute(self) -> "xr.Dataset":
        from rcscme.storage.cache.labels import score_dataset

        if self.stage == "evaluation":
            return score_dataset(self.entry.row)
        try:
            return self.job.compute(self.entry, self.block, self.name)
        except InputError as error:
            cause = str(error).removesuffix(".")
            cure = " Run again with --keep all." * self.job.has_step(self.name)
            raise InputError(f"{self.name} is not stored and cannot be computed: {cause}.{cure}") from None


class Output:
    """What the ledgers of an output folder say of its recordings."""

    def __init__(self, folder: str, ledgers: list[Ledger]) -> None:
        self.folder, self._ledgers, self._jobs = folder, ledgers, dict[str, _Job]()

    def steps(self, recording_id: str) -> list[StoredStep]:
        """List every step of the recording's last run, block by block."""
        entry, job = self._last_run(recording_id)
        steps = [
            job.locate(entry, name, stage, block, store_key(content, recipe))
            for block, content in enumerate(entry.blocks)
            for name, stage, recipe in job.fact["steps"]
        ]
        return steps + self._scores(entry, job)

    def steps_named(self, recording_id: str, name: str) -> list[StoredStep]:
        """List the step of this name, on each block."""
        entry, job = self._last_run(recording_id)
        steps = {step: (stage, recipe) for step, stage, recipe in job.fact["steps"]}
        if job.fact.get("cut") == TURNS:
            steps = {stage: (stage, "none") for stage in ON_REQUEST} | steps
        if (scores := self._scores(entry, job)) and name == "evaluation":
            return scores
        if name not in steps:
            raise unknown_name("stage", name, [*steps, *(step.name for step in scores)])
        stage, recipe = steps[name]
        keys = (store_key(content, recipe) for content in entry.blocks)
        return [job.locate(entry, name, stage, block, key) for block, key in enumerate(keys)]

    def found_turns(self, meeting: str) -> FoundTurns:
        recalled = (FoundTurns.recall(ledger, meeting) for ledger in self._ledgers)
        return next(filter(None, recalled), FoundTurns())

    def diarisation(self, meeting: str) -> "xr.Dataset":
        """Read each talker's activity in a whole recording."""
        found = self.found_turns(meeting)
        cache = StageCache(found.cache or files.join(self.folder, "cache"))
        if store := found.key and cache.find(DIARISATION, found.key):
            return read_store(store)
        raise InputError(
            f"{self.folder} holds no diarisation of {meeting!r}. Name a `recording` of a run with "
            "--diarise. If its cache has been pruned, run it again with --rerun stft."
        )

    def _scores(self, entry: Entry, job: "_Job") -> list[StoredStep]:
        if not (entry.evaluation or entry.row.is_evaluated):
            return []
        return [job.locate(entry, "evaluation", "evaluation", 0, entry.evaluation or "none")]

    def _last_run(self, recording_id: str) -> tuple[Entry, "_Job"]:
        # results.csv puts an apostrophe before an id that looks like a formula.
        for name in (recording_id, recording_id.removeprefix("'")):
            for ledger in self._ledgers:
                if entry := ledger.entry(name):
                    if not entry.blocks:
                        raise InputError(f"{name!r} failed before any stage: {entry.row.message}")
                    if entry.job not in self._jobs:
                        self._jobs[entry.job] = _Job(ledger.fact(entry.job), self.folder)
                    return entry, self._jobs[entry.job]
        raise InputError(
            f"{self.folder} holds no run of the recording {recording_id!r}. "
            "Give the output folder of a run, and an id from its results.csv."
        )


@contextlib.contextmanager
def open_output(output_dir: str | os.PathLike[str]) -> Iterator[Output]:
    folder = files.absolute(output_dir)
    with contextlib.ExitStack() as opened:
        newest_first = [*reversed(shard_folders(folder)), folder]
        yield Output(folder, [opened.enter_context(open_ledger(each)) for each in newest_first])


class _Job:
    """A job as the ledger noted it, from which its steps can be computed again. Nothing is written."""

    def __init__(self, fact: dict[str, Any], output: str) -> None:
        self._output = output
        self.fact, self._cache = fact, StageCache(fact["cache"] or files.join(output, "cache"))

    def has_step(self, name: str) -> bool:
        return any(step == name for step, _, _ in self.fact["steps"])

    def locate(self, entry: Entry, name: str, stage: str, block: int, key: str) -> StoredStep:
        whole = self._cache.find(stage, key)
        slim = None if whole or stage != "ilrma" else self._cache.find(stage, slim_key(key))
        location = whole or slim or self._cache.store(stage, key)
        return StoredStep(name, stage, block, location, bool(whole or slim), bool(slim), entry, self)

    def compute(self, entry: Entry, block: int, name: str) -> "xr.Dataset":
        from rcscme.storage.cache.labels import of_turn

        if "corpus" not in self.fact:
            raise InputError("the run was made by an earlier rcscme, and did not note its corpus")
        if self.fact.get("own_method"):
            # Looking at an output folder must never run code that it names.
            raise InputError("its method is not one of rcscme's own")
        method, has_step = find_method(self.fact["method"]), self.has_step(name)
        settings, cut = method.settings(self.fact["settings"]), self.fact.get("cut", WHOLE)
        last = build_for(cut, method, settings) if has_step else build_on_each_turn(method, settings)
        recipes, ran = recipe_keys(in_order(last)), {(step, key) for step, _, key in self.fact["steps"]}
        wanted = next((step for step in recipes if step.name == name), None)
        if wanted is None or (has_step and (name, recipes[wanted]) not in ran):
            raise InputError(
                "this rcscme computes that step in another way" if has_step else "the method has none"
            )
        samples, piece = self._read_block(entry, block)
        keys = {step: store_key(entry.blocks[block], recipe) for step, recipe in recipes.items()}
        store = _KeptSteps(self._cache, keys, wanted)
        dataset = of_turn(store.labeller.dataset(wanted, run_steps(wanted, samples, store)), piece)
        is_unused = method.turns and not has_step
        return dataset.assign_attrs(
            {"format_version": FORMAT_VERSION} | ({"note": UNUSED} if is_unused else {})
        )

    def _read_block(self, entry: Entry, number: int) -> tuple[Block, int | None]:
        settings = find_method(self.fact["method"]).settings(self.fact["settings"])
        if recording := self._recordings.get(entry.row.id):
            with OpenAudio(recording, settings) as audio:
                for part in audio.parts(recording)[number : number + 1]:
                    if block_key(block := audio.block(part.place)) == entry.blocks[number]:
                        return block, part.piece
        raise InputError("its audio has changed, or has left the corpus")

    @functools.cached_property
    def _recordings(self) -> dict[str, Recording]:
        # Nor must looking at it run a command that a manifest holds.
        options = replace(CorpusOptions(**self.fact["options"]), allow_commands=False)
        corpus = find_corpus(self.fact["corpus"], options)
        if self.fact.get("diarised"):
            wholes = without_labels(corpus)[0]
            with open_output(self._output) as output:
                found = {each.id: output.found_turns(each.id) for each in wholes.recordings}
            corpus = with_found_turns(wholes, found)
        return {each.id: each for each in corpus.recordings}


class _KeptSteps(Store):
    def __init__(self, cache: StageCache, keys: dict[Step, str], wanted: Step) -> None:
        from rcscme.storage.cache.labels import Labeller

        self._cache, self._keys, self._wanted, self.labeller = cache, keys, wanted, Labeller()
        self._needs_factors = any(step.reads_factors for step in keys)

    def load(self, step: Step) -> Any:
        from rcscme.storage.cache.zarr_format import DamagedStoreError

        keys = [self._keys[step], *([] if self._needs_factors else [slim_key(self._keys[step])])]
        store = next(filter(None, (self._cache.find(step.stage, key) for key in keys)), None)
        if store and step is not self._wanted:
            with contextlib.suppress(FileNotFoundError, DamagedStoreError):
                return self.labeller.result(step, read_store(store))
        return None

    def save(self, step: Step, result: Any) -> Any:
        return self.labeller.take(step, result)
