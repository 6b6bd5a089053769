"""What the benchmarks share: the real audio, and plain tables."""

import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import soundfile


def data_folder() -> Path:
    folder = Path(os.environ.get("RCSCME_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        raise SystemExit("The benchmarks need the real audio. Point RCSCME_DATA at its folder.")
    return folder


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
