"""What a run knows of one recording: a row of results.csv."""

import re
from dataclasses import dataclass, field, replace
from typing import Any

NOT_SCORED = "not scored"  # opens each note of the evaluation stage; these notes come last


@dataclass
class Row:
    id: str
    status: str = "ok"  # or "failed"
    message: str = ""  # why it failed, or the notes on what was dropped or assumed, joined by "; "
    output: str = ""  # relative to the output folder; empty where no audio was written
    seconds: float | None = None
    sample_rate: int | None = None
    samples: int | None = None  # of the output
    channels: int | None = None  # of the input
    output_channels: int | None = None
    reference_channel: int | None = None
    estimated_snr: float | None = None  # blind, of the input, in dB
    confidence: float | None = None  # blind, 0 to 1
    scores: dict[str, float] = field(default_factory=dict)  # by column name
    # Only a run with a recogniser fills these in.
    text: str | None = None  # the transcript
    hypothesis: str | None = None
    input_hypothesis: str | None = None
    language: str | None = None  # its ISO 639 code, as given or as detected
    # Where a segment or a turn lies, and whose it is. The corpus says these, so the ledger does not.
    recording: str | None = None
    speaker: str | None = None
    start: float | None = None
    end: float | None = None

    @property
    def is_evaluated(self) -> bool:
        return bool(self.scores) or self.hypothesis is not None

    def unscored(self) -> "Row":
        """Return the row as it was before the evaluation stage."""
        message = re.split(f"(?:^|; ){NOT_SCORED}", self.message, maxsplit=1)[0]
        texts: dict[str, Any] = dict.fromkeys(("text", "hypothesis", "input_hypothesis", "language"))
        return replace(self, message=message, scores={}, **texts)
