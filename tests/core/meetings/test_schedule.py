import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rcscme import InputError
from rcscme.meetings.schedule import Grid, Schedule
from rcscme.meetings.tracks import SlidingReader
from rcscme.meetings.turns import Turn
from rcscme.settings import Settings, TurnSettings
from rcscme.signals import Block

TURNS = st.lists(
    st.builds(lambda start, length: Turn(start, start + length, "A"), st.floats(0, 200), st.floats(0.01, 90)),
    min_size=1,
    max_size=30,
)


@given(TURNS, st.floats(8, 30), st.floats(3, 20), st.sampled_from([4000, 44100]))
def test_the_pieces_make_up_each_turn_and_a_chunk_hears_all_of_its_own(turns, step, context, rate):
    grid = Grid(Schedule(turns, TurnSettings(step, context)), 150 * rate, rate)
    for turn in turns:
        pieces, whole = grid.pieces(turn), grid.span(turn.start, turn.end)
        spans = [grid.span(*piece.turn[:2]) for piece in pieces]
        assert sum(span.stop - span.start for span in spans) == whole.stop - whole.start
        assert all(one.stop == next_one.start for one, next_one in itertools.pairwise(spans))
        for piece in pieces:
            window, span = grid.window(piece.chunk), grid.output_span(piece)
            assert window.start <= span.start < span.stop <= window.stop
            assert piece in grid.given_by(piece.chunk)


def test_a_chunk_knows_only_the_turns_near_it_and_not_their_names():
    def findings(*turns):
        grid = Grid(Schedule([Turn(*turn) for turn in turns], TurnSettings()), 1000, 10)
        return grid.chunk(1, Block(np.zeros((280, 2)), 10)).key_parts

    known = findings((17, 20, "A"), (19, 25, "B"), (70, 75, "A"))
    assert known == findings((17, 20, "Zoe"), (19, 25, "Al"), (60, 75, "Bo"))
    assert known != findings((17, 20, "A"), (19, 25, "A"))
    assert known != findings((17, 20, "A"), (19, 25, "B"), (36, 75, "A"))


def test_overlapping_windows_are_decoded_once():
    samples, decoded = np.arange(100)[:, None], []

    def read(start, stop):
        decoded.extend(samples[start:stop, 0])
        return samples[start:stop]

    sliding = SlidingReader(read)
    for start, stop in [(0, 30), (10, 50), (45, 120), (60, 130)]:
        np.testing.assert_array_equal(sliding(start, stop), samples[start:stop])
    assert decoded == list(range(100))
    np.testing.assert_array_equal(sliding(5, 20), samples[5:20])


def test_a_turn_of_over_a_day_is_refused_unless_the_audio_ends_first():
    turn = Turn(10, 90000, "A")
    schedule = Schedule([turn], Settings().turns)
    Grid(schedule, 8000 * 86400, 8000).check_length(turn)
    with pytest.raises(InputError, match="over 24 hours"):
        Grid(schedule, 8000 * 90000, 8000).check_length(turn)
