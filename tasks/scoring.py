"""Score one written output. `rcscme run` and `rcscme score` both end here."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from rcscme.errors import InputError, describe
from rcscme.metrics.dnsmos import DNSMOS_VERSION, dnsmos_stream
from rcscme.metrics.languages import counts_characters, language_code
from rcscme.metrics.recognition import Hypothesis, Recogniser, transcribe_stream
from rcscme.metrics.scorers import Scorers
from rcscme.metrics.sdr import score_stream
from rcscme.metrics.wer import word_errors
from rcscme.steps import digest
from rcscme.storage import files
from rcscme.storage.audio import RecordingReader, open_recording
from rcscme.storage.cache.keys import content_key
from rcscme.storage.cache.stores import StageCache
from rcscme.storage.output.rows import NOT_SCORED, Row
from rcscme.storage.recording import Recording
from rcscme.storage.references import open_reference

STAGE = "evaluation"
HASHED_AT_ONCE = 2**22


@dataclass
class Channel:
    """One channel of an open recording."""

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
class CachedScorers:
    """Runs the recogniser and DNSMOS on one recording. Their results are cached by the audio's content."""

    scorers: Scorers
    cache: StageCache | None
    anew: bool = False  # compute even what is cached
    notes: list[str] = field(default_factory=list)  # one for each scorer that failed
    errors: list[Exception] = field(default_factory=list)  # behind those notes
    computed: bool = False

    def fill(
        self,
        row: Row,
        output: Channel,
        microphone: Channel | None,
        transcript: str | None,
        language: str | None = None,
    ) -> None:
        """Add the scores of the output and the microphone to the row. `language` is the corpus's word."""
        sides = {"": output} | ({"input_": microphone} if microphone else {})
        if recogniser := self.scorers.recogniser:
            with self._noting_failure("the recogniser"):
                code = self.scorers.language or language_code(language or "")
                heard = {side: self._transcribe(recogniser, each, code) for side, each in sides.items()}
                _add_word_errors(row, transcript, heard)
        if self.scorers.dnsmos:
            with self._noting_failure("DNSMOS"):
                row.scores |= {f"{side}dnsmos": self._rate(channel) for side, channel in sides.items()}

    @contextlib.contextmanager
    def _noting_failure(self, scorer: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if files.is_disk_full(error):
                raise
            self.notes.append(f"{NOT_SCORED} by {scorer}: {describe(error)}")
            self.errors.append(error)

    def _transcribe(self, recogniser: Recogniser, channel: Channel, language: str | None) -> Hypothesis:
        told = language if recogniser.takes_language else None

        def compute() -> dict[str, Any]:
            audio = channel.read, channel.reader.length, channel.reader.sample_rate
            text, detected = transcribe_stream(*audio, recogniser, told)
            return {"hypothesis": text} | ({"language": detected} if detected else {})

        identity = (*recogniser.identity, told) if told else recogniser.identity
        found = self._cached("hypothesis", identity, channel, compute)
        return Hypothesis(found["hypothesis"], language or found.get("language"))

    def _rate(self, channel: Channel) -> float:
        audio = channel.read, channel.reader.length, channel.reader.sample_rate
        return self._cached("dnsmos", DNSMOS_VERSION, channel, lambda: {"dnsmos": dnsmos_stream(*audio)})[
            "dnsmos"
        ]

    def _cached(
        self, name: str, version: object, channel: Channel, compute: Callable[[], dict[str, Any]]
    ) -> dict[str, Any]:
        key = digest(name, version, channel.content) if self.cache else ""
        if self.cache and not self.anew and (stored := self.cache.load(STAGE, key)) is not None:
            return stored.attrs
        found, self.computed = compute(), True
        if self.cache:
            import xarray as xr

            self.cache.save(STAGE, key, xr.Dataset(attrs={"stage": STAGE, **found}), replace=self.anew)
        return found


def _add_word_errors(row: Row, transcript: str | None, heard: dict[str, Hypothesis]) -> None:
    """Count both sides by the rules of one language. The output, being clearer, says which."""
    row.text, row.hypothesis, row.language = transcript, heard[""].text, heard[""].language
    row.input_hypothesis = heard["input_"].text if "input_" in heard else None
    if transcript is None:
        return
    for side, hypothesis in heard.items():
        errors, words = word_errors(transcript, hypothesis.text, row.language)
        row.scores |= {"words": words, f"{side}word_errors": errors}
        row.scores |= {f"{side}wer": 100 * errors / words} if words else {}
    if counts_characters(transcript, row.language):
        row.scores["characters"] = row.scores["words"]


def score_estimate(
    estimate: Recording,
    column: int,
    mixture: Recording | None,
    channel: int,
    reference: str | None,
    scorers: CachedScorers | None = None,
    with_reference: bool = True,
) -> Row:
    """Score the estimate's `column`, if it has several, as the talker at the mixture's `channel`."""
    with contextlib.ExitStack() as opened:
        output = opened.enter_context(open_recording(estimate))
        rate, length, notes = output.sample_rate, output.length, list(output.notes)
        column = column if output.channels > 1 else 0
        _check_channel("estimate", output, column)
        if output.channels > 1:
            notes.append(f"scored channel {column} of the estimate's {output.channels}")
        heard = None if mixture is None else opened.enter_context(open_recording(mixture))
        if heard is not None:
            _check_channel("mixture", heard, channel)
        row = Row(estimate.id, seconds=length / rate, reference_channel=channel)
        listed = mixture or estimate
        row.recording, row.speaker = listed.cut_from or listed.id, listed.speaker
        if listed.is_segment:
            row.start, row.end = listed.start or 0.0, listed.end or (listed.start or 0.0) + length / rate
        row.channels = None if heard is None else heard.channels
        enhanced, microphone = Channel(output, column), None if heard is None else Channel(heard, channel)
        if with_reference:
            if heard is not None and (heard.sample_rate, heard.length) != (rate, length):
                raise InputError(
                    f"The estimate has {length} samples at {rate} Hz and its mixture {heard.length} at "
                    f"{heard.sample_rate} Hz. Give an estimate of the mixture's rate and exact length."
                )
            target = opened.enter_context(
                open_reference(reference, mixture or estimate, rate, length, channel)
            )

            def read(start: int, stop: int) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
                before = None if microphone is None else microphone.read(start, stop)
                return enhanced.read(start, stop), target.read(start, stop)[:, 0], before

            row.scores = score_stream(read, length, rate)
            notes += target.notes
        if scorers:
            transcript = estimate.text if mixture is None or mixture.text is None else mixture.text
            language = (mixture and mixture.language) or estimate.language
            scorers.fill(row, enhanced, microphone, transcript, language)
            notes += scorers.notes
            row.status = "failed" if scorers.notes else "ok"
        row.message = "; ".join(notes)
        return row


def _check_channel(role: str, reader: RecordingReader, channel: int) -> None:
    if channel >= reader.channels:
        raise InputError(
            f"The {role} has channels 0 to {reader.channels - 1}, not {channel}. Choose one with --channel."
        )
