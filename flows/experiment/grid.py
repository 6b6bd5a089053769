"""What an experiment runs: the paper's table, the presets, and the variants of each method."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from rcscme.errors import InputError
from rcscme.flows.settings_read import OUTSIDE_THE_STEPS
from rcscme.tasks.experiment.variants import Variant

NOISES = ("babble", "station", "traffic", "cafe")

# Table 1 of Kondo, Kubo, Takamune, Kitamura and Saruwatari (ICASSP 2021): SDR improvement in dB.
# For each noise: the peak and, for an iterative method, the score after 200 iterations.
TABLE: dict[str, tuple[tuple[float, ...], ...]] = {
    "ilrma": ((6.1,), (6.2,), (4.7,), (6.4,)),
    "bssa": ((6.8,), (6.9,), (5.7,), (7.2,)),
    "mwf1": ((6.1,), (6.9,), (5.8,), (7.0,)),
    "mwf2": ((6.9,), (7.2,), (5.6,), (7.4,)),
    "fastmnmf": ((1.7, 1.7), (2.6, 2.5), (2.9, 2.8), (2.6, 2.6)),
    "ilrma-fastmnmf": ((6.5, 6.2), (6.6, 6.6), (5.4, 5.4), (7.3, 7.3)),
    "rcscme-conventional": ((8.4, 7.5), (9.5, 8.9), (7.5, 7.2), (9.6, 8.9)),
    "rcscme": ((8.8, 8.4), (10.7, 10.4), (8.8, 8.7), (10.6, 10.2)),
}
DEFAULT_METHODS = (*TABLE, "rcscme-plus")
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


def plan_variants(methods: Sequence[str], changes: Mapping[str, Any]) -> list[Variant]:
    """List the methods with these changes, and the paper's two once more with each other's basis."""
    for name in ("ilrma.seed", "scm.target", "audio.all_channels", "audio.reference_channel"):
        if name in changes:
            raise InputError(f"The experiment sets {name} itself. Leave it out.")
    for name in changes:
        if name.partition(".")[0] in OUTSIDE_THE_STEPS or name in ("turns.stretch_s", "turns.context_s"):
            raise InputError(
                f"{name} has no effect in the experiment, which enhances each scene in one piece and writes "
                "no audio. Leave it out, or try it with 'rcscme simulate' and 'rcscme compare'."
            )
    variants = [Variant(method, method, changes) for method in methods]
    for method, basis in OTHER_BASIS.items():
        if method in methods:
            variants.append(Variant(f"{method}/{basis}", method, {**changes, "em.basis": basis}))
    for variant in variants:
        if (variant.settings.input.channels or (0,))[0] != 0:
            raise InputError("The references are for microphone 0. Put 0 first in input.channels.")
    return variants


def paper_noises(available: Iterable[str]) -> list[str]:
    """Pick the noises named like the paper's, in its order, or all if no recorded noise is."""
    names = list(available)
    known = [name for kind in NOISES for name in names if noise_kind(name) == kind]
    return known if set(known) - {"babble"} else names


def noise_kind(name: str) -> str | None:
    """Find the paper's noise that a name stands for, as DEMAND's PSTATION stands for station."""
    return next((kind for kind in NOISES if kind in name.lower()), None)


def published(method: str, noise: str) -> tuple[float, ...]:
    """Return the paper's figures for a method under a noise, if it has any."""
    kind = noise_kind(noise)
    return TABLE[method][NOISES.index(kind)] if kind and method in TABLE else ()
