"""Whisper's errors in five languages, at the microphone and after enhancement.

Run `python -m benchmarks.languages [MODEL]`. With the default, openai/whisper-base, it takes about five
CPU-minutes. The speech is that of data/languages: five utterances each in German, Spanish, French and
Portuguese from FLEURS (Conneau and others, CC BY 4.0), and ten in Mandarin from AISHELL (Beijing Shell Shell
Technology, for research use). No setting was chosen on these mixtures.
"""

import csv
import sys
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import scipy.signal
import soundfile

import rcscme
from benchmarks.common import data_folder, print_table
from benchmarks.recognition.scenes import HISS, diffuse_noise
from rcscme.metrics.intervals import interval
from rcscme.metrics.languages import counts_characters
from rcscme.metrics.networks import at_network_rate
from rcscme.metrics.recognition import transcribe
from rcscme.metrics.scorers import Scorers
from rcscme.metrics.wer import word_errors
from tests.mixtures import NOISES, RATE, measured_room, simulated_room

METHODS = ("rcscme-plus", "rcscme-wpe")
FIRST_SEED = 90_000


def mixtures() -> Iterator[tuple[str, str, np.ndarray]]:
    """Yield each language, transcript and mixture: 4 microphones at 0 to 10 dB, in two kinds of room."""
    folder = data_folder() / "languages"
    with open(folder / "list.csv", encoding="utf-8", newline="") as table:
        rows = list(csv.DictReader(table))
    for index, row in enumerate(rows):
        random = np.random.default_rng(FIRST_SEED + index)
        talker, *others = (measured_room, simulated_room)[index % 2](random, 4)
        dry = at_network_rate(*soundfile.read(folder / row["path"]))
        speech = scipy.signal.fftconvolve(dry[:, None], talker, axes=0)[: len(dry)]
        noise = diffuse_noise(NOISES[index % len(NOISES)], others, len(dry), random)
        mixture = speech / speech[:, 0].std() + noise * 10 ** (-random.uniform(0, 10) / 20)
        mixture += HISS * random.standard_normal(mixture.shape)
        yield row["language"], row["text"], 0.5 * mixture / np.abs(mixture).max()


def table_row(group: str, counts: list[list[int]]) -> list[object]:
    """`counts` has, for each utterance, its words and then the errors of the microphone and each method."""
    words, *errors = np.array(counts).T
    change = interval(100 * (errors[-1] - errors[0]), words)
    rates = (f"{100 * each.sum() / words.sum():.1f}" for each in errors)
    return [group, words.sum(), *rates, f"{change.mean:+.1f}", f"{change.margin:.1f}"]


def main(model: str = "openai/whisper-base") -> None:
    recogniser = Scorers.find("whisper", False, model).fetch(print).recogniser
    counts, in_words = defaultdict(list), []
    for language, text, mixture in mixtures():
        signals = [mixture[:, 0], *(rcscme.enhance(mixture, RATE, method) for method in METHODS)]
        heard = [transcribe(signal, RATE, recogniser, language) for signal in signals]
        print(language, text, *heard, sep="\t", file=sys.stderr)
        found = [word_errors(text, each, language) for each in heard]
        counts[language].append([found[0].words, *(each.errors for each in found)])
        if not counts_characters(text, language):
            in_words.append(counts[language][-1])
    header = ("language", "words or characters", "microphone", *METHODS, f"change by {METHODS[-1]}", "±")
    print_table(header, (table_row(*each) for each in (counts | {"all in words": in_words}).items()))


if __name__ == "__main__":
    main(*sys.argv[1:])
