"""Word errors and DNSMOS of an output and of its microphone. Verdicts are cached by the audio alone."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from rcscme.errors import describe
from rcscme.metrics.dnsmos import DNSMOS_VERSION, dnsmos_stream
from rcscme.metrics.networks import MonoReader
from rcscme.metrics.recognition import Recogniser, transcribe_stream
from rcscme.metrics.scorers import Scorers
from rcscme.metrics.wer import word_errors
from rcscme.steps import digest
from rcscme.storage import files
from rcscme.storage.audio import RecordingReader
from rcscme.storage.cache.keys import content_key
from rcscme.storage.cache.stores import StageCache
from rcscme.storage.output.rows import NOT_SCORED, Row

STAGE = "evaluation"
HASHED_AT_ONCE = 2**22


@dataclass
class Channel:
    reader: RecordingReader
    column: int

    def read(self, start: int, stop: int) -> np.ndarray:
        return self.reader.read(start, stop)[:, self.column]

    @cached_property
    def content(self) -> str:
        step = HASHED_AT_ONCE // self.reader.channels
        pieces = (self.read(at, at + step) for at in range(0, self.reader.length, step))
        return content_key(pieces, self.reader.sample_rate)


@dataclass
class Judging:
    """Of one recording. A judge that fails leaves a note in place of its scores."""

    scorers: Scorers
    cache: StageCache | None
    anew: bool = False
    notes: list[str] = field(default_factory=list)
    computed: bool = False

    def fill(self, row: Row, output: Channel, microphone: Channel | None, transcript: str | None) -> None:
        sides = {"": output} | ({"input_": microphone} if microphone else {})
        if recogniser := self.scorers.recogniser:
            self._attempt("the recogniser", partial(self._recognise, recogniser, row, sides, transcript))
        if self.scorers.dnsmos:
            self._attempt("DNSMOS", partial(self._rate, row, sides))

    def _attempt(self, judge: str, work: Callable[[], None]) -> None:
        try:
            work()
        except Exception as error:
            if files.is_disk_full(error):
                raise
            self.notes.append(f"{NOT_SCORED} by {judge}: {describe(error)}")

    def _recognise(
        self, recogniser: Recogniser, row: Row, sides: dict[str, Channel], transcript: str | None
    ) -> None:
        listen = partial(transcribe_stream, recogniser=recogniser)
        heard = {
            side: self._verdict("hypothesis", recogniser.identity, listen, channel)
            for side, channel in sides.items()
        }
        row.text, row.hypothesis, row.input_hypothesis = transcript, heard[""], heard.get("input_")
        if transcript is not None:
            counted = {side: word_errors(transcript, hypothesis) for side, hypothesis in heard.items()}
            for side, (errors, words) in counted.items():
                row.scores |= {"words": words, f"{side}word_errors": errors}
                row.scores |= {f"{side}wer": 100 * errors / words} if words else {}

    def _rate(self, row: Row, sides: dict[str, Channel]) -> None:
        row.scores |= {
            f"{side}dnsmos": self._verdict("dnsmos", DNSMOS_VERSION, dnsmos_stream, channel)
            for side, channel in sides.items()
        }

    def _verdict(
        self, name: str, judge: object, compute: Callable[[MonoReader, int, int], Any], channel: Channel
    ) -> Any:
        key = digest(name, judge, channel.content) if self.cache else ""
        if self.cache and not self.anew and (stored := self.cache.load(STAGE, key)) is not None:
            return stored.attrs[name]
        verdict = compute(channel.read, channel.reader.length, channel.reader.sample_rate)
        self.computed = True
        if self.cache:
            import xarray as xr

            self.cache.save(STAGE, key, xr.Dataset(attrs={"stage": STAGE, name: verdict}), replace=self.anew)
        return verdict
