"""Read recordings into blocks, in groups that bound a worker's memory whatever the recordings' length."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence

from rcscme.errors import InputError
from rcscme.meetings.schedule import Chunk, Schedule
from rcscme.signals import Block
from rcscme.storage.audio.reader import SLACK_S
from rcscme.storage.cache.keys import block_key
from rcscme.storage.cuts import TURNS, OpenAudio, Part, Place, Schedules, own_turn
from rcscme.tasks.handle import Handle
from rcscme.tasks.job import Item, Job
from rcscme.tasks.work import BlockWork, Failure, RecordingWork

# How many samples go through the stages together, for a method with one spectrogram: 25 bytes for each.
GROUP_SAMPLES = 16_000_000
_CHANNELS_A_MASK = 0.5  # what one talker's mask weighs

_Read = tuple[int, BlockWork, Block]


class Groups:
    """The recordings' blocks, a group at a time. A long recording or a meeting spans several groups."""

    def __init__(self, job: Job, items: Sequence[Item]) -> None:
        self.job, self._numbers = job, itertools.count()
        self._works = [RecordingWork.of(job, item) for item in items]
        self._blocks = self._read_all(list(self._works))
        self._held_over: list[_Read] = []

    @property
    def has_more(self) -> bool:
        return bool(self._works)

    def next(self, after: Handle | None = None, whole: bool = False) -> Handle:
        """Read the next group. `after` is the last one, with the blocks of the recordings that go on.

        With `whole` it is all that is left, and blocks beyond a group's size are read again by each stage.
        """
        blocks, load = dict[int, BlockWork](), 0.0
        held_over, self._held_over = self._held_over, []
        for number, new, samples in itertools.chain(held_over, self._blocks):
            load += _weight(new.job, samples)
            if blocks and load > GROUP_SAMPLES and not whole:
                self._held_over = [(number, new, samples)]
                break
            blocks[number] = new
            if len(blocks) == 1 or load <= GROUP_SAMPLES:
                try:
                    new.live = new.start(samples)
                except Exception as error:
                    new.failure = Failure.of(error)
        blocks = (after.blocks if after else {}) | blocks
        present = []
        for work in self._works:
            parts = [(number, part) for number, part in work.parts if number in blocks]
            if parts or work.is_read:
                present.append(copied := work.copy())
                copied.parts = parts
        self._works = [work for work in self._works if not work.is_read]
        needed = {number for work in present for number, _ in work.parts}
        return Handle(self.job, None, present, {number: blocks[number] for number in sorted(needed)})

    def _read_all(self, works: list[RecordingWork]) -> Iterator[_Read]:
        schedules = Schedules(self.job.settings.turns)
        meetings = defaultdict[tuple[object, int, Schedule], list[RecordingWork]](list)
        for work in works:
            recording = work.item.recording
            if work.job.cut == TURNS and not (work.is_read or recording.problem):
                meetings[recording.sources, id(work.job), schedules.of(recording)].append(work)
            elif not work.is_read:
                yield from self._read([work], None)
        for (_, _, schedule), turns in meetings.items():
            yield from self._read(turns, schedule)

    def _read(self, works: list[RecordingWork], schedule: Schedule | None) -> Iterator[_Read]:
        """Read each block of one recording, or each chunk that some turns of one meeting need, once."""
        job, recording = works[0].job, works[0].item.recording
        try:
            with OpenAudio(recording, job.settings, schedule) as audio:
                users = defaultdict[Place, list[tuple[RecordingWork, Part]]](list)
                for work in works:
                    with work.guard():
                        _describe(work, audio)
                        for part in audio.parts(work.item.recording):
                            users[part.place].append((work, part))
                for place, sharing in sorted(users.items()):
                    yield from self._read_block(audio, place, sharing, job.cut != TURNS and len(users) > 1)
                for work in works:
                    work.notes += audio.reader.notes
        except Exception as error:
            for work in works:
                work.fail(Failure.of(error))
        for work in works:
            work.is_read = True

    def _read_block(
        self,
        audio: OpenAudio,
        place: Place,
        sharing: list[tuple[RecordingWork, Part]],
        is_one_of_several: bool,
    ) -> Iterator[_Read]:
        if not (sharing := [(work, part) for work, part in sharing if not work.has_failed]):
            return
        try:
            block = audio.block(place)
        except Exception as error:
            for work, _ in sharing:
                work.fail(Failure.of(error))
            return
        number, content, first = next(self._numbers), block_key(block), sharing[0][0]
        for work, part in sharing:
            work.parts.append((number, part))
            work.entry.blocks.append(content)
            work.entry.places.append((part.start_s, part.piece))
        yield number, BlockWork(first.item.recording, first.job, place, content, is_one_of_several), block


def _weight(job: Job, block: Block) -> float:
    """Weigh a block by what its steps hold in memory, in samples."""
    length, channels = block.samples.shape
    spectrograms = max(1, sum(step.stage == "stft" for step in job.recipes) - 1)
    talkers = len({turn.talker for turn in block.turns}) if isinstance(block, Chunk) else 0
    return length * (channels * spectrograms + talkers * _CHANNELS_A_MASK)


def _describe(work: RecordingWork, audio: OpenAudio) -> None:
    """Fill in what the header tells of a recording, and refuse a turn that is not in the audio."""
    recording, row, reader = work.item.recording, work.row, audio.reader
    work.keep, work.encoding, rate = audio.kept(recording), reader.encoding, reader.sample_rate
    if audio.cut == TURNS:
        seconds = reader.length / rate
        excess = 0.0 if recording.end is None else recording.end - seconds
        if not 0 <= work.keep.start < work.keep.stop or excess > SLACK_S:
            raise InputError(
                f"The turn from {own_turn(recording).start:g} s to {recording.end or seconds:g} s is empty "
                f"or does not lie within the audio, which has {seconds:g} s. Check that the turns belong to "
                "this recording, and are in seconds."
            )
        work.notes += recording.notes
        if excess * rate > 0.5:
            work.notes.append(f"the segment ends {excess:.3g} s after the audio: cut there")
    row.sample_rate, row.channels, row.samples = rate, reader.channels, work.keep.stop - work.keep.start
    row.seconds = row.samples / rate
