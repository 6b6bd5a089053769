"""A method as a graph of steps, the cache key of each step, and the one loop that runs a graph."""

import dataclasses
import functools
import hashlib
import json
import typing
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import CodeType
from typing import Any, TypeVar, dataclass_transform

from rcscme.errors import InputError
from rcscme.settings import Settings
from rcscme.user_code import VERSION, text_hash

__all__ = ["Method", "Step", "axes", "step_result"]

STAGES = ("stft", "ilrma", "scm", "em", "audio", "evaluation")
KEY_LENGTH = 32

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


def axes(*names: str) -> Any:
    """Declare an array field of a step's result. One named after its only axis is a coordinate."""
    return field(metadata={"axes": names})


@dataclass_transform(frozen_default=True, field_specifiers=(axes,))
def step_result(kind: type[T]) -> type[T]:
    """Make a class the result of a step: a frozen dataclass whose arrays name their axes.

    >>> @step_result
    ... class Mask:
    ...     gain: "np.ndarray" = axes("frequency", "frame")
    >>> dataclasses.fields(Mask)[0].metadata["axes"]
    ('frequency', 'frame')
    """
    return dataclass(frozen=True)(kind)


@dataclass(frozen=True, eq=False)
class Step:
    """One pure function, `run(*results of inputs, **settings)`.

    It returns a `step_result`, named in its annotation, of `axes` arrays and of numbers, text or
    tuples of them. It never changes its inputs. A step with no inputs is given the `Block` itself.

    >>> def scale(value, by):
    ...     return value * by
    >>> doubled = Step("doubled", "stft", scale, settings={"by": 2})
    >>> run_steps(Step("sixfold", "audio", scale, (doubled,), {"by": 3}), 7)
    42
    """

    name: str  # unique within a method
    stage: str  # never earlier than the stage of an input
    run: Callable[..., Any]
    inputs: tuple["Step", ...] = ()
    settings: Mapping[str, Any] = field(default_factory=dict)  # only what it reads: these enter its cache key
    version: int = 1  # raise it when the same inputs and settings give another result
    bulky: bool = False  # large and cheap to redo, so stored only on request
    slow: bool = False  # the only kind that a lean cache stores
    reads_factors: bool = False  # it needs ILRMA's NMF factors, which a lean cache otherwise leaves out
    same_as: "Step | None" = None  # a step with the same result, whose cache key it takes


@dataclass(frozen=True)
class Method:
    """A way to enhance: a name, and a function that builds its graph of steps from the settings."""

    name: str
    summary: str
    build: Callable[[Settings], Step]  # the last step, which gives an `Enhanced`
    defaults: Mapping[str, Any] = field(default_factory=dict)
    # The last step on a chunk of a meeting. Without it, `build` runs on each turn with the others masked out.
    turns: Callable[[Settings], Step] | None = None

    def settings(self, changes: Mapping[str, Any] | None = None) -> Settings:
        return Settings().updated(self.defaults).updated(changes or {})


def in_order(*ends: Step) -> list[Step]:
    """List these steps and all that they need, stage by stage, each after its inputs."""
    ordered: dict[Step, None] = {}

    def visit(step: Step) -> None:
        if step not in ordered:
            for earlier in step.inputs:
                visit(earlier)
            ordered[step] = None

    for end in ends:
        visit(end)
    return sorted(ordered, key=lambda step: STAGES.index(step.stage))


@functools.lru_cache(maxsize=256)
def result_type(function: Callable[..., Any]) -> Any:
    """Give the `step_result` class that a step's function names in its annotation."""
    kind = typing.get_type_hints(function).get("return")
    if not dataclasses.is_dataclass(kind):
        raise InputError(
            f"The step function {function.__name__} must name its result in its annotation, as in "
            "'-> Waveform', so that the result can be read back from the cache."
        )
    return kind


_key_names: dict[Callable[..., Any], str] = {}


def keyed(name: str) -> Callable[[F], F]:
    """Fix the name under which a step's function enters cache keys, so that it can move or be renamed."""

    def register(function: F) -> F:
        own = function.__module__, function.__name__
        for other, taken in _key_names.items():
            if taken == name and (other.__module__, other.__name__) != own:
                raise ValueError(
                    f"The cache key name {name!r} belongs to {other.__module__}.{other.__name__}."
                )
        _key_names[function] = name
        return function

    return register


def digest(*parts: Any) -> str:
    text = json.dumps(parts, sort_keys=True, default=dataclasses.asdict)
    return hashlib.sha256(text.encode()).hexdigest()[:KEY_LENGTH]


def recipe_keys(steps: Iterable[Step], replaced: Mapping[str, str] | None = None) -> dict[Step, str]:
    """Hash all that decides each step's result, apart from the audio. The steps come in running order.

    A step's name is left out, so that methods share their common steps. `replaced` gives, by name, the keys
    of results that a user has put in a step's place.
    """
    keys: dict[Step, str] = {}
    for step in steps:
        if replaced and step.name in replaced:
            keys[step] = replaced[step.name]
        elif step.same_as and not replaced:
            keys[step] = recipe_key(step.same_as)
        else:
            name = _key_names.get(step.run) or _identity(step.run)
            keys[step] = digest([keys[each] for each in step.inputs], name, dict(step.settings), step.version)
    return keys


def recipe_key(step: Step) -> str:
    return recipe_keys(in_order(step))[step]


class Recipe(str):
    """A graph as the setting of another step. Cache keys take the text, and that step runs `last`."""

    last: Step

    @classmethod
    def of(cls, last: Step) -> "Recipe":
        recipe = cls(recipe_key(last))
        recipe.last = last
        return recipe


@functools.lru_cache(maxsize=256)
def _identity(function: Any) -> list[Any]:
    """Know a function that has no key name by its code, by what it closes over, and by its module's text."""
    captured = [cell.cell_contents for cell in function.__closure__ or ()] + [function.__defaults__]
    values = [repr(each) for each in captured if isinstance(each, int | float | complex | str | tuple)]
    version = function.__globals__.get(VERSION)
    if version is None and (file := Path(function.__code__.co_filename)).is_file():
        version = text_hash(file.read_bytes())
    return [function.__name__, _fingerprint(function.__code__), values, version]


def _fingerprint(code: Any) -> Any:
    if isinstance(code, CodeType):
        return [code.co_code.hex(), code.co_names, [_fingerprint(each) for each in code.co_consts]]
    return sorted(map(repr, code)) if isinstance(code, frozenset) else repr(code)


class Store:
    """Holds results of steps on one block. This one holds none."""

    def load(self, step: Step) -> Any:
        """Give the result, or None if it must be computed."""

    def save(self, step: Step, result: Any) -> Any:
        """Take a new result, and return it as `load` would."""
        return result


class MemoryStore(Store):
    """Lets several methods on one block share the steps that they have in common."""

    def __init__(self) -> None:
        self.results: dict[tuple[str, str], Any] = {}  # by stage and recipe

    def load(self, step: Step) -> Any:
        return self.results.get((step.stage, recipe_key(step)))

    def save(self, step: Step, result: Any) -> Any:
        self.results[step.stage, recipe_key(step)] = result
        return result


def missing_steps(wanted: Sequence[Step], is_stored: Callable[[Step], bool]) -> list[Step]:
    """List in order what must be computed for the wanted steps. Asks only about results it would use."""
    stored: dict[Step, bool] = {}
    queue = list(wanted)
    while queue:
        if (step := queue.pop()) not in stored:
            stored[step] = is_stored(step)
            queue += () if stored[step] else step.inputs
    return [step for step in in_order(*wanted) if stored.get(step) is False]


@dataclass(frozen=True)
class Execution:
    """A block on its way through a graph, with the results that are still needed."""

    block: Any
    store: Store
    last: Step
    results: Mapping[Step, Any]
    missing: Sequence[Step]

    @classmethod
    def start(cls, last: Step, block: Any, store: Store, wanted: Iterable[Step] | None = None) -> "Execution":
        """Load what the store has. `last` is wanted by default, and its result alone is kept to the end."""
        results: dict[Step, Any] = {}
        steps = [last] if wanted is None else list(wanted)
        missing = missing_steps(steps, lambda step: results.setdefault(step, store.load(step)) is not None)
        found = {step: result for step, result in results.items() if result is not None}
        return cls(block, store, last, found, missing)

    def advance(self, stage: str | None = None) -> "Execution":
        """Run the steps of one stage, or all of them, and return the state after that."""
        results, missing = dict(self.results), list(self.missing)
        while missing and stage in (None, missing[0].stage):
            step = missing.pop(0)
            inputs = [results[earlier] for earlier in step.inputs] or [self.block]
            results[step] = self.store.save(step, step.run(*inputs, **step.settings))
            needed = {self.last, *(earlier for later in missing for earlier in later.inputs)}
            results = {done: result for done, result in results.items() if done in needed}
        return replace(self, results=results, missing=missing)


def run_steps(last: Step, block: Any, store: Store | None = None) -> Any:
    """Compute a step on one block, with whatever it needs."""
    return Execution.start(last, block, store or Store()).advance().results[last]
