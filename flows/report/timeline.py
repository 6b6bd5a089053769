"""Each meeting as a timeline of its talkers, for the report."""

from collections.abc import Iterable
from typing import NamedTuple

from rcscme.storage.output.rows import Row

MOST_MEETINGS, MOST_TALKERS = 50, 20
WIDTH = 2000  # of a lane, in the units of its path. Turns that fall together at this width are joined.
_TICKS_S = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 21600, 86400)


class Lane(NamedTuple):
    speaker: str
    seconds: float
    path: str  # SVG, a stroke for each turn


class Timeline(NamedTuple):
    recording: str
    talkers: int
    lanes: list[Lane]
    ticks: list[tuple[float, str]]  # the place in percent, and the time


def timelines(rows: Iterable[Row]) -> tuple[list[Timeline], int]:
    """Lay out the first meetings whose rows are turns with speakers, and count all of them.

    >>> turn = Row("a", recording="m", speaker="A", start=5.0, end=10.0)
    >>> timelines([turn])[0][0].lanes
    [Lane(speaker='A', seconds=5.0, path='M1000 1H2000')]
    """
    meetings, names = dict[str, dict[str, list[tuple[float, float]]]](), set()
    for row in rows:
        if row.recording and row.speaker and row.start is not None and row.end and row.end > row.start:
            names.add(row.recording)
            if row.recording in meetings or len(meetings) < MOST_MEETINGS:
                meetings.setdefault(row.recording, {}).setdefault(row.speaker, []).append(
                    (row.start, row.end)
                )
    return [_timeline(name, talkers) for name, talkers in meetings.items()], len(names)


def _timeline(recording: str, talkers: dict[str, list[tuple[float, float]]]) -> Timeline:
    length = max(end for turns in talkers.values() for _, end in turns)
    lanes = [
        Lane(speaker, sum(end - start for start, end in turns), _path(turns, length))
        for speaker, turns in sorted(talkers.items(), key=lambda talker: min(talker[1]))[:MOST_TALKERS]
    ]
    step = next((step for step in _TICKS_S if length / step <= 6), int(length))
    ticks = [(100 * time / length, _clock(time)) for time in range(0, int(0.95 * length) + 1, step)]
    return Timeline(recording, len(talkers), lanes, ticks)


def _path(turns: list[tuple[float, float]], length: float) -> str:
    strokes: list[list[int]] = []
    for start, end in sorted(turns):
        left = min(round(WIDTH * start / length), WIDTH - 2)
        right = max(round(WIDTH * end / length), left + 2)
        if strokes and left <= strokes[-1][1]:
            strokes[-1][1] = max(strokes[-1][1], right)
        else:
            strokes.append([left, right])
    return "".join(f"M{left} 1H{right}" for left, right in strokes)


def _clock(seconds: int) -> str:
    hours, minutes = divmod(seconds // 60, 60)
    return f"{hours}:{minutes:02}:{seconds % 60:02}" if hours else f"{minutes}:{seconds % 60:02}"
