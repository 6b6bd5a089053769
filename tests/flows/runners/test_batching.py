from hypothesis import given
from hypothesis import strategies as st

from rcscme.flows.runners.batching import LARGEST_LOAD, MOST_ITEMS, batches


@given(st.lists(st.floats(0, 20_000), min_size=1, max_size=500), st.integers(1, 64))
def test_every_item_once_longest_first_in_bounded_batches(loads, slots):
    grouped = list(batches(range(len(loads)), loads, slots))
    order = [index for batch in grouped for index in batch]
    assert sorted(order) == list(range(len(loads)))
    assert [loads[index] for index in order] == sorted(loads, reverse=True)
    for batch in grouped:
        assert len(batch) <= MOST_ITEMS
        assert sum(loads[index] for index in batch[:-1]) <= LARGEST_LOAD


def test_batches_shrink_toward_the_end_and_a_small_corpus_fills_every_worker():
    sizes = [len(batch) for batch in batches(range(480), [35.0] * 480, 2)]
    assert sizes == sorted(sizes, reverse=True)
    assert sizes[0] > 5 * sizes[-1]
    assert list(batches("abcd", [20.0] * 4, 2)) == [["a", "b"], ["c", "d"]]


def test_turns_that_share_a_chunk_share_a_batch_and_a_meeting_fills_every_worker():
    places = [(meeting, range(turn // 5, turn // 5 + 1)) for turn in range(300) for meeting in "ab"]
    places[20] = ("a", range(2, 9))  # a long turn
    grouped = list(batches(range(600), [16.0] * 600, 4, places))
    assert sorted(index for batch in grouped for index in batch) == list(range(600))
    needed = [{(places[index][0], at) for index in batch for at in places[index][1]} for batch in grouped]
    assert sum(map(len, needed)) == 120
    assert len(grouped) > 8
