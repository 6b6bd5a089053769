"""The executor, and the recipes by which its stores know a step."""

import types

import pytest

from rcscme.methods import METHODS
from rcscme.methods.plus import gate
from rcscme.steps import Execution, MemoryStore, Step, Store, in_order, keyed, recipe_keys, run_steps


def key(function):
    return next(iter(recipe_keys([Step("any", "audio", function)]).values()))


def defined(source, module):
    exec(source, names := {"__name__": module})
    return names["gate"]


@pytest.fixture
def graph():
    calls = []

    def add(*values, amount):
        calls.append(amount)
        return sum(values) + amount

    first = Step("first", "stft", add, (), {"amount": 1})
    left, right = (Step(f"by-{amount}", "em", add, (first,), {"amount": amount}) for amount in (10, 100))
    return calls, left, Step("last", "audio", add, (left, right), {"amount": 1000})


def test_stage_by_stage_holds_only_what_is_still_needed(graph):
    calls, _, last = graph
    execution, held = Execution.start(last, 0, Store()), []
    for stage in ("stft", "em", "audio"):
        execution = execution.advance(stage)
        held.append(list(execution.results.values()))
    assert held == [[1], [11, 101], [1112]]
    assert calls == [1, 10, 100, 1000]


def test_a_store_spares_the_steps_that_it_holds(graph):
    (calls, left, last), store = graph, MemoryStore()
    assert [run_steps(step, 0, store) for step in (left, last, last)] == [11, 1112, 1112]
    assert calls == [1, 10, 100, 1000]


def test_functions_of_one_name_have_their_own_keys_wherever_they_live():
    half, third = (f"def gate(x): return x / {n}" for n in (2, 3))
    assert key(defined(half, "here")) == key(defined(f"\n\n{half}", "there"))
    assert len({key(gate), key(defined(half, "here")), key(defined(third, "here"))}) == 3
    with pytest.raises(ValueError, match=r"belongs to rcscme\.methods\.plus"):
        keyed("gate")(defined(half, "here"))


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_our_steps_have_key_names(method):
    """Without one, a key would follow the function's byte code, which differs between Pythons."""
    for step in in_order(method.build(method.settings())):
        copy = types.FunctionType(step.run.__code__, {})
        assert key(step.run) != key(copy), step.name
