"""The outputs of a run as a corpus: for Kaldi and ESPnet, for Lhotse, and in the form that the input had."""

import hashlib
import pickle
import tempfile
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from types import SimpleNamespace

from rcscme import __version__
from rcscme.storage import files
from rcscme.storage.formats.export_folder import ExportFolder, Finished
from rcscme.storage.formats.json_rows import write_json_rows
from rcscme.storage.formats.kaldi import write_kaldi
from rcscme.storage.formats.lhotse import write_lhotse
from rcscme.storage.formats.table import write_table
from rcscme.storage.output.rows import Row
from rcscme.storage.recording import Carried, Corpus, KaldiTables, ManifestRows, Recording

__all__ = ["write_exports"]


def write_exports(output: str, rows: Callable[[], Iterable[Row]], corpus: Corpus | None = None) -> list[str]:
    """List every row that has audio, with what `corpus` says of it. Returns notes for the user."""
    corpus = corpus or Corpus([], [])
    by_id, carried = {one.id: one for one in corpus.recordings}, corpus.carried
    finished = [_finished(row, by_id.get(row.id)) for row in rows() if row.status == "ok" and row.output]
    with tempfile.TemporaryDirectory() as scratch:
        folder = ExportFolder(files.absolute(output), Path(scratch))
        if folder.is_current(signature := _signature(folder, finished, carried)):
            return []
        write_kaldi(folder, finished, carried.tables if isinstance(carried, KaldiTables) else {})
        write_lhotse(folder, finished, carried)
        if isinstance(carried, ManifestRows):
            write_rows = write_table if carried.form in ("csv", "tsv") else write_json_rows
            write_rows(folder, finished, carried)
        folder.commit(signature)
    return folder.notes


def _finished(row: Row, recording: Recording | None) -> Finished:
    if row.samples is None or not row.sample_rate:
        raise ValueError(f"The row of {row.id!r} has audio, but no length or rate.")
    recording = recording or Recording(row.id, ())
    return Finished(recording, row.output, row.samples, row.sample_rate, row.output_channels or 1)


def _signature(folder: ExportFolder, finished: Sequence[Finished], carried: Carried | None) -> str:
    """Take a digest of all that the exports are made of, which costs a tenth of making them."""
    digest = hashlib.sha256()
    pickler = pickle.Pickler(SimpleNamespace(write=digest.update))
    pickler.fast = True  # so that equal values give equal bytes, whether or not they are one object
    pickler.dump((__version__, folder.output, carried))
    for recording, *audio in finished:
        said = recording.text, recording.speaker_id, recording.language, recording.reference
        pickler.dump((recording.id, recording.start, recording.end, recording.cut_from, said, audio))
    return digest.hexdigest()
