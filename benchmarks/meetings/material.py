"""The meetings of the real audio, as they are and made rough."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import soundfile

from benchmarks.common import data_folder
from rcscme.meetings.turns import Turn

RATE = 16000


@dataclass(frozen=True)
class Meeting:
    audio: np.ndarray
    spoken: list[tuple[Turn, str]]  # what is scored, with its transcript
    labels: list[Turn]  # what a method is told


def meetings() -> Iterator[Meeting]:
    folder = data_folder() / "meetings"

    def table(name: str) -> dict[str, str]:
        return dict(line.split(" ", 1) for line in (folder / name).read_text().splitlines())

    text, speakers = table("text"), table("utt2spk")
    segments = {id: fields.split() for id, fields in table("segments").items()}
    for name in table("wav.scp"):
        spoken = sorted(
            (Turn(float(start), float(end), speakers[id]), text[id])
            for id, (recording, start, end) in segments.items()
            if recording == name
        )
        audio = soundfile.read(folder / f"{name}.flac", dtype="float32")[0]
        yield Meeting(audio, spoken, [turn for turn, _ in spoken])


def off_by_300_ms(meeting: Meeting, random: np.random.Generator) -> Meeting:
    shifts = random.uniform(-0.3, 0.3, (len(meeting.labels), 2))
    moved = zip(meeting.labels, shifts.tolist(), strict=True)
    return replace(meeting, labels=[Turn(max(t.start + a, 0), t.end + b, t.speaker) for t, (a, b) in moved])


def changed_seats(meeting: Meeting, _: np.random.Generator) -> Meeting:
    """Reversing the channels halfway, even within a word, gives every talker another place."""
    first, second = np.array_split(meeting.audio, 2)
    return replace(meeting, audio=np.concatenate([first, second[:, ::-1]]))


def wrong_names(meeting: Meeting, random: np.random.Generator) -> Meeting:
    """Every fifth turn is given to another talker, and looked for in that talker's track."""
    names, spoken = sorted({turn.speaker for turn in meeting.labels}), list(meeting.spoken)
    for index in range(2, len(spoken), 5):
        turn, text = spoken[index]
        spoken[index] = turn._replace(speaker=random.choice([n for n in names if n != turn.speaker])), text
    return replace(meeting, spoken=spoken, labels=[turn for turn, _ in spoken])


def missed_turns(meeting: Meeting, _: np.random.Generator) -> Meeting:
    """Every fifth turn has no label. The others are scored."""
    spoken = [entry for index, entry in enumerate(meeting.spoken) if index % 5 != 2]
    return replace(meeting, spoken=spoken, labels=[turn for turn, _ in spoken])


def two_microphones(meeting: Meeting, _: np.random.Generator) -> Meeting:
    return replace(meeting, audio=meeting.audio[:, [0, meeting.audio.shape[1] // 2]])


CASES: dict[str, Callable[[Meeting, np.random.Generator], Meeting]] = {
    "exact": lambda meeting, _: meeting,
    "off": off_by_300_ms,
    "seats": changed_seats,
    "names": wrong_names,
    "missed": missed_turns,
    "two-microphones": two_microphones,
}
