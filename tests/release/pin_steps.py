"""Pin what each step gives on a seeded clip to its cache key: python -m tests.release.pin_steps

A key that is pinned already keeps its numbers, so the only way to another result is a higher version.
"""

import dataclasses
import json
from pathlib import Path

import numpy as np

from rcscme.methods import METHODS
from rcscme.signals import Block
from rcscme.steps import in_order, recipe_keys, run_steps
from tests.scenes import scene

PINS = Path(__file__).with_name("pins")
# Few iterations, so that the last bits, which differ between processors, do not grow.
QUICK = {"ilrma.iterations": 8, "em.iterations": 3, "mnmf.iterations": 3}
# Settings under which a method takes steps that it otherwise does not.
OTHER_WAYS = {"rcscme-plus": [{"restore.enabled": False}]}
PROJECTIONS = 3


def sketch(result: object) -> list[float]:
    """For each number or array of a result: its norm, and random projections in units of that norm."""
    numbers = []
    for field in dataclasses.fields(result):
        values = np.ravel(getattr(result, field.name))
        if values.dtype.kind in "iufc" and values.any():
            parts = np.concatenate([values.real, values.imag]).astype(float)
            norm = np.linalg.norm(parts)
            directions = np.random.default_rng(0).standard_normal((PROJECTIONS, len(parts)))
            numbers += [np.log1p(norm), *(directions @ parts / norm)]
    return np.round(numbers, 6).tolist()


def sketches(name: str) -> dict[str, list[float]]:
    """By the name and key of each step of the method."""
    method, block, found = METHODS[name], Block(scene(seconds=2.5)[0], 16000), {}
    for changes in ({}, *OTHER_WAYS.get(name, ())):
        steps = in_order(method.build(method.settings(QUICK | changes)))
        for step, key in recipe_keys(steps).items():
            if f"{step.name} {key}" not in found:
                found[f"{step.name} {key}"] = sketch(run_steps(step, block))
    return found


def pinned(name: str) -> dict[str, list[float]]:
    path = PINS / f"{name}.json"
    return json.loads(path.read_text()) if path.exists() else {}


if __name__ == "__main__":
    PINS.mkdir(exist_ok=True)
    for name in METHODS:
        old = pinned(name)
        lines = [f' "{key}": {old.get(key, new)}' for key, new in sketches(name).items()]
        (PINS / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
