"""Which settings a job reads, found by changing each one and looking at the job's steps."""

import copy
from collections.abc import Collection
from dataclasses import replace
from typing import Any

from rcscme.settings import Settings
from rcscme.steps import digest, in_order, recipe_keys
from rcscme.storage.cuts import SEGMENTS, TURNS, WHOLE
from rcscme.tasks.job import Job

# These act on a recording before and after the steps, whatever the method.
OUTSIDE_THE_STEPS = ("blocks", "microphones", "output")
_CUTTING = {
    WHOLE: ("blocks.length_s", "blocks.overlap_s"),
    SEGMENTS: ("blocks.length_s", "blocks.overlap_s", "blocks.context_s"),
    TURNS: ("turns.stretch_s", "turns.context_s"),
}


def settings_read(job: Job, cuts: Collection[str]) -> dict[str, Any]:
    """By dotted name, the settings that can change the job's audio, given the values of the others.

    `cuts` says whether the corpus has whole recordings, segments or turns, which take different steps.
    """
    settings, idle, outside = job.settings, _handed_over_unread(job), _read_outside(job, cuts)
    recipes = _recipes(job, cuts, settings)
    return {
        name: value
        for name, field, value in settings.entries()
        if name in outside
        or (name not in idle and _recipes(job, cuts, _with(settings, name, _other(value, field))) != recipes)
    }


def audio_identity(job: Job, cuts: Collection[str]) -> str:
    """Equal for two jobs on one corpus only if they give the same audio."""
    settings, defaults = job.settings, {name: field.default for name, field, _ in job.settings.entries()}
    for name in _handed_over_unread(job):
        settings = _with(settings, name, defaults[name])
    return digest(_recipes(job, cuts, settings), _read_outside(job, cuts))


def dereverberates(job: Job) -> bool:
    return any("wpe" in step.name for step in in_order(job.last))


def _read_outside(job: Job, cuts: Collection[str]) -> dict[str, Any]:
    cutting = {name for cut in cuts for name in _CUTTING[cut]}
    always = set(OUTSIDE_THE_STEPS) - {"blocks"}
    return {
        name: value
        for name, _, value in job.settings.entries()
        if name in cutting or name.partition(".")[0] in always
    }


def _handed_over_unread(job: Job) -> list[str]:
    """A step is given its whole section, of which it may read only a part."""
    # AuxIVA has no random start, but FastMNMF and MNMF draw theirs from the same two settings.
    is_drawn = job.settings.ilrma.model != "auxiva" or any(
        "seed" in step.settings for step in in_order(job.last)
    )
    return [] if is_drawn else ["ilrma.bases", "ilrma.seed"]


def _recipes(job: Job, cuts: Collection[str], settings: Settings) -> list[str] | None:
    try:
        ends = [replace(job, settings=settings, cut=cut).last for cut in sorted(cuts)]
    except ValueError:  # the method refuses a changed value, and so has read it
        return None
    return [recipe_keys(in_order(last))[last] for last in ends]


def _other(value: Any, field: Any) -> Any:
    if choices := field.metadata["rule"].choices:
        return next(choice for choice in choices if choice != value)
    if isinstance(value, bool):
        return not value
    if isinstance(value, tuple):
        return (*value, max(value) + 1)
    if value is None:
        return (0, 1) if "tuple" in str(field.type) else 1
    return value + 1


def _with(settings: Settings, name: str, value: Any) -> Settings:
    """Unchecked, since a value need not be valid to show whether it is read."""
    section, _, setting = name.partition(".")
    changed, values = copy.copy(settings), copy.copy(getattr(settings, section))
    object.__setattr__(values, setting, value)
    object.__setattr__(changed, section, values)
    return changed
