"""What an experiment runs: its presets, and the methods as they are varied and traced."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from rcscme import chain
from rcscme.errors import InputError
from rcscme.flows.experiment import paper
from rcscme.flows.settings_read import OUTSIDE_THE_STEPS
from rcscme.methods import baselines, find_method
from rcscme.tasks.experiment.trial import Variant

DEFAULT_METHODS = (*paper.TABLE, "rcscme-plus")

# Where a curve is scored. The EM peaks early and sharply; FastMNMF moves slowly.
_EM_STOPS = (1, 2, 3, 5, 7, 10, 14, 20, 30, 50, 100)
_FASTMNMF_STOPS = (5, 20, 50, 100)
_TRACED = {
    "rcscme": ("em", _EM_STOPS),
    "rcscme-conventional": ("em", _EM_STOPS),
    "fastmnmf": ("mnmf", _FASTMNMF_STOPS),
    "ilrma-fastmnmf": ("mnmf", _FASTMNMF_STOPS),
}
# The paper changes the basis and alpha at once. These complete the square.
OTHER_BASIS = {"rcscme": "fixed", "rcscme-conventional": "learned"}


@dataclass(frozen=True)
class Preset:
    seeds: int
    iterations: int = 200
    scene: Mapping[str, Any] = field(default_factory=dict)
    changes: Mapping[str, Any] = field(default_factory=dict)


PRESETS = {
    "full": Preset(seeds=10),
    "small": Preset(seeds=1, scene={"talkers": 3, "directions": (0, 30)}),
    "tiny": Preset(
        seeds=2,
        iterations=20,
        scene={"talkers": 1, "directions": (0, 30), "seconds": 2, "microphones": 3, "noise_places": 5},
        changes={"ilrma.iterations": 20, "mnmf.iterations": 20},
    ),
}


def plan_variants(methods: Sequence[str], changes: Mapping[str, Any], iterations: int) -> list[Variant]:
    for name in ("ilrma.seed", "scm.target", "audio.all_channels", "audio.reference_channel"):
        if name in changes:
            raise InputError(f"The experiment sets {name} itself. Leave it out.")
    for name in changes:
        if name.partition(".")[0] in OUTSIDE_THE_STEPS or name in ("turns.stretch_s", "turns.context_s"):
            raise InputError(
                f"{name} has no effect in the experiment, which enhances each scene in one piece and writes "
                "no audio. Leave it out, or try it with 'rcscme simulate' and 'rcscme compare'."
            )
    variants = [_variant(method, method, changes, iterations) for method in methods]
    for method, basis in OTHER_BASIS.items():
        if method in methods:
            variants.append(_variant(f"{method}/{basis}", method, {**changes, "em.basis": basis}, iterations))
    for variant in variants:
        if (variant.settings.input.channels or (0,))[0] != 0:
            raise InputError("The references are for microphone 0. Put 0 first in input.channels.")
    return variants


def paper_noises(available: Iterable[str]) -> list[str]:
    """Those named like the paper's, in its order; all of them if no recorded noise is."""
    names = list(available)
    known = [name for kind in paper.NOISES for name in names if paper.noise_kind(name) == kind]
    return known if set(known) - {"babble"} else names


def _variant(name: str, method: str, changes: Mapping[str, Any], iterations: int) -> Variant:
    found = find_method(method)
    settings = found.settings(changes)
    picks = found in (*chain.METHODS, *baselines.METHODS)
    if method not in _TRACED:
        return Variant(name, method, settings, (), None, picks)
    section, marks = _TRACED[method]
    default = getattr(settings, section).iterations
    stops = sorted({*(mark for mark in marks if mark < iterations), iterations, default})
    return Variant(name, method, settings, tuple(stops), default, picks)
