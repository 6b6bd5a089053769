"""The audio stage: finish each block, join a recording's blocks, and write them as one file."""

import time
from typing import Any

from rcscme.blocks.stream import EnhancedStream
from rcscme.signals import Enhanced
from rcscme.storage import files
from rcscme.storage.cache.keys import block_key
from rcscme.storage.corpus import output_name
from rcscme.storage.cuts import TURNS, Place
from rcscme.tasks.handle import Handle
from rcscme.tasks.output import write_output
from rcscme.tasks.work import BlockWork, CacheStore, OpenFiles, RecordingWork


def write_recordings(recordings: Handle) -> None:
    """Write each recording whose last block is in this group. The others' blocks wait in the cache."""
    began, before = time.perf_counter(), sum(recordings.seconds.values())
    with OpenFiles() as opened:
        writer = _Writer(recordings, opened)
        for work in recordings.works.values():
            if work.is_read and work.parts and not work.has_failed:
                with work.guard():
                    writer.write(work)
    recordings.advance_blocks("audio")
    in_steps = sum(recordings.seconds.values()) - before
    recordings.seconds["audio"] = recordings.seconds.get("audio", 0) + time.perf_counter() - began - in_steps


class _Writer:
    def __init__(self, recordings: Handle, opened: OpenFiles) -> None:
        self._recordings, self._opened = recordings, opened
        self._latest: dict[int, Any] = {}  # the turns of a meeting ask for the same chunk one after another

    def write(self, work: RecordingWork) -> None:
        job, pauses = work.job, dict[Place, BlockWork]()
        spans = [part.output for _, part in work.parts]

        def audio_of(span: slice) -> Enhanced:
            if span not in spans:
                return self._pause(work, Place(span.start, span.stop), pauses)
            number, part = work.parts[spans.index(span)]
            return self._block(number) if part.piece is None else self._block(number).piece(part.piece)

        name = output_name(work.row.id, job.settings.output.format)
        stream, location = (
            EnhancedStream(spans, audio_of, recover=job.cut != TURNS),
            files.join(job.output, name),
        )
        work.notes += write_output(
            work.row, stream, work.keep, work.encoding, location, job.settings.output, job.check_claim
        )
        written = files.state(location)
        work.row.output, work.entry.output_stamp = name, written.stamp if written else None
        for block in (*pauses.values(), *(self._recordings.blocks[number] for number, _ in work.parts)):
            work.computed |= block.computed
            CacheStore(block).drop_interim()

    def _block(self, number: int) -> Any:
        if number not in self._latest:
            blocks = self._recordings.blocks
            blocks[number], audio = self._finish(blocks[number])
            self._latest = dict([*self._latest.items(), (number, audio)][-2:])
        return self._latest[number]

    def _pause(self, work: RecordingWork, place: Place, pauses: dict[Place, BlockWork]) -> Enhanced:
        """Enhance a long pause by itself. Only a block's finished audio shows where the pauses are."""
        if place not in pauses:
            block = self._opened.audio(work.item.recording, work.job).block(place)
            pauses[place] = pause = BlockWork(work.item.recording, work.job, place, block_key(block), True)
            pause.live = pause.start(block)
        pauses[place], audio = self._finish(pauses[place])
        return audio

    def _finish(self, block: BlockWork) -> tuple[BlockWork, Any]:
        if block.has_passed("audio"):
            return block, block.result(block.job.last, self._opened)[0]
        return block.advance("audio", self._opened, self._recordings.seconds)
