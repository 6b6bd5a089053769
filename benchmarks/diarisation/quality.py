"""DER and the count of talkers on Kaldi folders of conversations, and with --asr cpWER and the cost.

python -m benchmarks.diarisation.quality FOLDER... [--asr] [--method rcscme-wpe]
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile

import rcscme
from benchmarks.common import print_table
from rcscme.diarisation.der import diarisation_errors, speaker_word_errors
from rcscme.meetings.turns import Turn
from rcscme.metrics.recognition import transcribe


def conversations(folder: Path) -> Iterator[tuple[str, np.ndarray, int, list[tuple[Turn, str]]]]:
    """Each one's name, audio, sample rate, and turns with their transcripts."""

    def table(name: str) -> dict[str, str]:
        return dict(line.split(" ", 1) for line in (folder / name).read_text().splitlines())

    text, speakers = table("text"), table("utt2spk")
    segments = {id: fields.split() for id, fields in table("segments").items()}
    for name, path in table("wav.scp").items():
        spoken = [
            (Turn(float(start), float(end), speakers[id]), text[id])
            for id, (recording, start, end) in segments.items()
            if recording == name
        ]
        yield name, *soundfile.read(folder / path, dtype="float32"), spoken


def heard_in(audio: np.ndarray, rate: int, turns: list[Turn], method: str) -> tuple[list, float]:
    """Each turn with what is heard in it, and the CPU seconds of the separation."""
    began = time.process_time()
    tracks = rcscme.enhance(audio, rate, method, turns=turns)
    seconds = time.process_time() - began
    parts = (tracks[turn.speaker][round(turn.start * rate) : round(turn.end * rate)] for turn in turns)
    return [(turn, transcribe(part, rate)) for turn, part in zip(turns, parts, strict=True)], seconds


def measure(audio: np.ndarray, rate: int, spoken: list[tuple[Turn, str]], method: str | None) -> dict:
    truth, began = [turn for turn, _ in spoken], time.process_time()
    found = [Turn(*turn) for turn in rcscme.diarise(audio, rate)]
    sums = {"diarising_s": time.process_time() - began, "meetings": 1.0}
    errors = diarisation_errors(truth, found)
    counts = [len({turn.speaker for turn in turns}) for turns in (truth, found)]
    sums |= {"talkers": counts[0], "found": counts[1], "right": counts[0] == counts[1]}
    sums |= {"wrong_s": errors.errors, "spoken_s": errors.spoken}
    for name, turns in {"with_found": found, "with_true": truth}.items() if method else ():
        heard, sums["separating_s"] = heard_in(audio, rate, turns, method)
        sums[name], sums["words"] = speaker_word_errors(spoken, heard)
    return sums


def cells(sums: dict) -> list[str]:
    counted = f"{sums['right']:.0f} of {sums['meetings']:.0f} right"
    row = [counted if sums["meetings"] > 1 else f"{sums['found']} of {sums['talkers']}"]
    row.append(f"{100 * sums['wrong_s'] / sums['spoken_s']:.1f}")
    if "words" in sums:
        row += [f"{100 * sums[name] / sums['words']:.1f}" for name in ("with_found", "with_true")]
        row.append(f"{sums['diarising_s'] / sums['separating_s']:.2f}")
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--asr", action="store_true")
    parser.add_argument("--method", default="rcscme-wpe")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    _, audio, rate, _ = next(conversations(arguments.folders[0]))
    # Loading the kernels is not timed.
    rcscme.diarise(audio[: 10 * rate], rate)
    rcscme.enhance(audio[: 10 * rate], rate, arguments.method, turns=[(0, 5, "A"), (4, 9, "B")])

    def rows() -> Iterator[list[str]]:
        measured = []
        for folder in arguments.folders:
            for name, *meeting in conversations(folder):
                measured.append(measure(*meeting, arguments.method if arguments.asr else None))
                yield [f"{folder.name}/{name}", *cells(measured[-1])]
        yield ["all", *cells({key: sum(each[key] for each in measured) for key in measured[0]})]

    recognition = ["cpWER (%), found turns", "cpWER (%), true turns", "CPU over that of separating"]
    print_table(["", "talkers", "DER (%)", *recognition * arguments.asr], rows())


if __name__ == "__main__":
    main()
