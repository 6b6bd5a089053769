"""The variants of a comparison: each method with each combination of the varied settings that it reads."""

import itertools
import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from rcscme.errors import InputError
from rcscme.flows.settings_read import audio_identity, settings_read
from rcscme.methods import find_method
from rcscme.settings.schema import format_value
from rcscme.steps import digest
from rcscme.tasks.job import Job

MOST_VARIANTS = 64
_MOST_COMBINATIONS = 1000
_LONGEST_FOLDER = 120


@dataclass(frozen=True)
class Variant:
    method: str
    varied: Mapping[str, str]  # the varied settings that it reads, as --set takes them
    changes: Mapping[str, str]  # these, and the other changed settings that it reads

    @property
    def name(self) -> str:
        return " ".join([self.method, *(f"{name}={value}" for name, value in self.varied.items())])

    @property
    def folder(self) -> str:
        plain = self.name.replace(" ", "+")
        return plain if len(plain) <= _LONGEST_FOLDER else f"{self.method}+{digest(plain)}"


def parse_vary(assignments: Sequence[str]) -> dict[str, list[str]]:
    """From NAME=A,B. A value that is a list itself stands in brackets."""
    varied: dict[str, list[str]] = {}
    for assignment in assignments:
        name, _, listed = assignment.partition("=")
        values = [value.strip() for value in re.findall(r"\s*\[[^\]]*\]|[^,]+", listed) if value.strip()]
        if not values:
            raise InputError(f"--vary takes NAME=A,B, such as em.iterations=5,20, not {assignment!r}.")
        varied.setdefault(name.strip(), []).extend(values)
    return varied


def plan_variants(
    job: Job,
    cuts: Collection[str],
    methods: Sequence[str],
    changes: Mapping[str, Any],
    varied: Mapping[str, Sequence[str]],
) -> tuple[list[Variant], list[str]]:
    """The variants that give different audio on the job's corpus, and notes on what was left out."""
    if math.prod(map(len, varied.values())) > _MOST_COMBINATIONS:
        raise _too_many()
    variants: dict[str, Variant] = {}
    notes, ever_read = [], set[str]()
    for method, values in itertools.product(methods, itertools.product(*varied.values())):
        given = {**changes, **dict(zip(varied, values, strict=True))}
        own = replace(job, method=method, settings=find_method(method).settings(given))
        if (twin := variants.get(identity := audio_identity(own, cuts))) and twin.method == method:
            continue
        read = {name: format_value(value) for name, value in settings_read(own, cuts).items()}
        ever_read |= read.keys()
        variant = Variant(
            method,
            {name: read[name] for name in varied if name in read},
            {name: read[name] for name in given if name in read},
        )
        if twin:
            notes.append(f"{variant.name} gives the same audio as {twin.name}, and is left out.")
        else:
            variants[identity] = variant
        if len(variants) > MOST_VARIANTS:
            raise _too_many()
    notes += [
        f"None of these methods reads {name}, so it is not varied."
        for name in varied
        if name not in ever_read
    ]
    return list(variants.values()), list(dict.fromkeys(notes))


def _too_many() -> InputError:
    return InputError(f"A comparison takes up to {MOST_VARIANTS} variants. Vary fewer settings at a time.")
