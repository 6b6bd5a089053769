"""What is to be done to each recording. Small and picklable; imports no Prefect."""

import uuid
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from rcscme.methods import find_method
from rcscme.metrics.scorers import Scorers
from rcscme.settings import Settings
from rcscme.steps import STAGES, Method, Step, in_order, recipe_keys
from rcscme.storage import files
from rcscme.storage.cache.keys import store_key
from rcscme.storage.cache.lean import slim_key, without_factors
from rcscme.storage.cache.stores import StageCache
from rcscme.storage.cuts import WHOLE, build_for, cut_of
from rcscme.storage.output.ledger import Entry
from rcscme.storage.output.lock import check_claim
from rcscme.storage.output.shards import SHARDS
from rcscme.storage.recording import Recording
from rcscme.user_code import UserObject

if TYPE_CHECKING:
    import xarray as xr

# Raise one when the same stored blocks give another output file, or the same file other scores.
OUTPUT_VERSION = 1
SCORES_VERSION = 1


@dataclass(frozen=True)
class Job:
    method: str
    settings: Settings
    output: str
    cache: str
    scored: bool  # against references
    until: str = STAGES[-1]
    rerun: str | None = None
    keep: str = "default"  # or "all" or "lean"
    shard: str = ""  # as K-of-N, if the job is one of several on a corpus
    scorers: Scorers = field(default_factory=Scorers)
    cut: str = WHOLE
    token: str = field(default_factory=lambda: uuid.uuid4().hex)  # tells this run from a later one
    own_method: Method | UserObject | None = None  # if `method` is not one of rcscme's

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the graph, which a worker builds from its own copy of the method."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def check_claim(self) -> None:
        """Call before changing anything in the output folder. A job without a token has made no claim."""
        if self.token:
            check_claim(self.records, self.token)

    def check_machine(self) -> None:
        """Refuse a machine that lacks the scorers' packages, or has another version of the user's method."""
        if isinstance(self.own_method, UserObject):
            self.own_method.source()
        if self.reaches("evaluation"):
            self.scorers.check()

    @property
    def records(self) -> str:
        """The folder with its lock, claim, ledger and tables. Shards share the audio, but not these."""
        return files.join(self.output, SHARDS, self.shard) if self.shard else self.output

    def suited_to(self, recording: Recording) -> "Job":
        """Adapt the job: a segment and a turn take other steps, and a headset is its talker's reference."""
        chosen, headset = self.settings.input.channels, recording.headset
        is_reference = self.settings.audio.reference_channel is None and (chosen is None or headset in chosen)
        kind = cut_of(recording), headset if is_reference else None
        if kind not in self._suited:
            heard_at = {} if kind[1] is None else {"audio.reference_channel": kind[1]}
            self._suited[kind] = replace(self, cut=kind[0], settings=self.settings.updated(heard_at))
        return self._suited[kind]

    @cached_property
    def _suited(self) -> dict[tuple[str, int | None], "Job"]:
        return {(self.cut, None): self}

    def reaches(self, stage: str) -> bool:
        is_wanted = stage != "evaluation" or self.scored or bool(self.scorers)
        return is_wanted and STAGES.index(stage) <= STAGES.index(self.until)

    def forces(self, stage: str) -> bool:
        return self.rerun is not None and STAGES.index(stage) >= STAGES.index(self.rerun)

    @property
    def definition(self) -> Method:
        return find_method(self.own_method or self.method)

    @cached_property
    def last(self) -> Step:
        return build_for(self.cut, self.definition, self.settings)

    @cached_property
    def recipes(self) -> dict[Step, str]:
        """The recipe of each step that runs on a block, in running order."""
        return recipe_keys(step for step in in_order(self.last) if self.reaches(step.stage))

    @cached_property
    def goals(self) -> list[Step]:
        used = {earlier for step in self.recipes for earlier in step.inputs}
        return [step for step in self.recipes if self.keep == "all" or step not in used]

    @cached_property
    def storable(self) -> list[Step]:
        return [step for step in self.recipes if not step.bulky or step in self.goals]

    @cached_property
    def stored(self) -> list[Step]:
        if self.keep != "lean":
            return self.storable
        asked = [] if self.reaches("audio") else [step for step in self.goals if step.stage == self.until]
        return [step for step in self.storable if step.slow or step in asked]

    @property
    def stage_cache(self) -> StageCache:
        return StageCache(self.cache, packed=self.keep == "lean")

    @cached_property
    def stages(self) -> list[str]:
        present = {step.stage for step in self.recipes} | {"evaluation"}
        return [stage for stage in STAGES if stage in present and self.reaches(stage)]

    def keys(self, content: str, step: Step, recipe: str | None = None) -> list[str]:
        """List the stores that can serve a step on the block with this content. The job writes the first."""
        whole = store_key(content, recipe or self.recipes[step])
        if not self._may_be_slim(step):
            return [whole]
        if self.keep == "lean":
            return [slim_key(whole), whole]
        return [whole] if self.keep == "all" else [whole, slim_key(whole)]

    def kept_of(self, step: Step, dataset: "xr.Dataset") -> "xr.Dataset":
        return without_factors(dataset) if self.keep == "lean" and self._may_be_slim(step) else dataset

    def _may_be_slim(self, step: Step) -> bool:
        return step.stage == "ilrma" and not any(later.reads_factors for later in in_order(self.last))

    def holds(self, content: str, step: Step) -> bool:
        return any(self.stage_cache.holds(step.stage, key) for key in self.keys(content, step))


@dataclass(frozen=True, slots=True)
class Item:
    """A recording that needs work, with what the plan learned of it."""

    recording: Recording
    reference: str | None
    size: int = 0  # of its files, in bytes
    source: str = ""  # this and the next go into its `Entry`
    fingerprint: str = ""
    earlier_audio: tuple[str, ...] = ()  # what the output folder holds under its id, in any format
    # Its earlier entry, if its audio stands and only scores are due.
    finished: Entry | None = field(default=None, compare=False)
    job_name: str = ""  # of the job that suits it
    chunks: range = range(0)  # of its meeting, which a labelled turn shares with others

    @property
    def was_there(self) -> bool:
        """Whether the plan found its audio, or could not tell, as with a command."""
        return bool(self.size) or not self.fingerprint


@dataclass
class Finished:
    """A recording that has been through the stages, or has failed in one."""

    entry: Entry
    computed: set[str] = field(default_factory=set)  # stages
    tracebacks: list[str] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)  # by stage; a batch's are its last recording's
