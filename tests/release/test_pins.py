"""A step that gives another result under the same key would let the cache serve stale audio."""

import sys

import numpy as np
import pytest

from rcscme.methods import METHODS
from rcscme.methods.plus import gate
from tests.release.pin_steps import pinned, sketches

TOLERANCE = 1e-3


def changed_steps(method):
    pins, found = pinned(method), sketches(method)
    assert found.keys() == pins.keys(), "a step, its settings or its version changed; run: make pins"
    return [
        key.split()[0]
        for key, numbers in found.items()
        if len(numbers) != len(pins[key]) or not np.allclose(numbers, pins[key], rtol=0, atol=TOLERANCE)
    ]


@pytest.mark.parametrize("method", METHODS)
def test_each_step_gives_what_is_pinned_to_its_version(method):
    assert changed_steps(method) == [], "raise the version of the first of these steps, then run: make pins"


def test_an_edited_constant_is_caught_at_its_step(monkeypatch):
    monkeypatch.setattr(sys.modules[gate.__module__], "FLOOR_WEIGHT", 9)
    assert changed_steps("rcscme-plus")[0] == "gate"
