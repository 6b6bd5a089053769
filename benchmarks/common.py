"""What the benchmarks share: the real audio, and plain tables."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import soundfile

from tests.mixtures import data_folder


def scenes(name: str) -> Iterator[tuple[str, np.ndarray, np.ndarray, int]]:
    """Id, mixture, target and sample rate of each scene in the set simulated, measured or varied."""
    folder = data_folder() / "scenes" / name
    for path in sorted((folder / "mixture").glob("*.flac")):
        mixture, rate = soundfile.read(path)
        yield path.stem, mixture, soundfile.read(folder / "target" / path.name)[0], rate


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A Markdown table, ready for the docs."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
