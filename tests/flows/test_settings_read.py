import numpy as np
import pytest

import rcscme
from rcscme.flows.settings_read import audio_identity, settings_read
from rcscme.methods import METHODS
from rcscme.settings import Settings
from rcscme.storage.cuts import SEGMENTS, TURNS, WHOLE
from rcscme.tasks.request import Request
from tests.scenes import scene


def job(method, changes):
    return Request("corpus", "out", method, changes).job()


def read(method, changes, cuts=(WHOLE,)):
    return settings_read(job(method, changes), cuts).keys()


@pytest.mark.parametrize(
    ("method", "changes", "name", "is_read"),
    [
        ("rcscme", {}, "em.iterations", True),
        ("ilrma", {}, "em.iterations", False),
        ("ilrma", {}, "blocks.length_s", True),
        ("fastmnmf", {}, "ilrma.seed", True),
        ("fastmnmf", {}, "ilrma.iterations", False),
        ("fastmnmf", {}, "mnmf.epsilon", False),
        ("auxiva", {}, "ilrma.bases", False),
        ("rcscme-plus", {}, "gate.lowest_hz", True),
        ("rcscme-plus", {"gate.enabled": False}, "gate.lowest_hz", False),
        ("rcscme-plus", {"gate.enabled": False}, "gate.enabled", True),
    ],
)
def test_a_setting_is_listed_only_where_it_acts(method, changes, name, is_read):
    assert (name in read(method, changes)) == is_read


def test_segments_and_turns_read_settings_of_their_own():
    whole, segments, turns = (read("rcscme-plus", {}, [cut]) for cut in (WHOLE, SEGMENTS, TURNS))
    assert segments - whole == {"blocks.context_s"}
    assert {"turns.stretch_s", "turns.least_gain"} <= turns - whole
    assert {"em.iterations", "blocks.length_s"} <= whole - turns


def test_every_setting_is_read_by_some_method():
    switched_on = {name: True for name, _, _ in Settings().entries() if name.endswith(".enabled")}
    found = set().union(*(read(method, switched_on, (SEGMENTS, TURNS)) for method in METHODS))
    assert found == {name for name, _, _ in Settings().entries()}


def test_one_identity_means_the_same_audio():
    choices = [
        ("auxiva", {}),
        ("auxiva", {"ilrma.bases": 3, "ilrma.seed": 4}),
        ("ilrma", {"ilrma.model": "auxiva"}),
    ]
    assert len({audio_identity(job(name, changes), [WHOLE]) for name, changes in choices}) == 1
    first, *others = (rcscme.enhance(scene()[0], 16000, name, settings=changes) for name, changes in choices)
    assert all(np.array_equal(first, other) for other in others)
