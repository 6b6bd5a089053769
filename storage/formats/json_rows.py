"""Read and write NeMo's and Hugging Face's JSON lines, and SpeechBrain's one object by id."""

import json
from collections.abc import Sequence
from typing import Any

from rcscme.errors import InputError
from rcscme.storage.formats.columns import known_names
from rcscme.storage.formats.export_folder import ExportFolder, Finished
from rcscme.storage.formats.paths import ManifestPaths, folder_of
from rcscme.storage.formats.rows import NamedRow, output_rows, read_rows
from rcscme.storage.recording import Corpus, Form, ManifestRows
from rcscme.storage.text import first_few, json_entries


def read_json_rows(location: str, text: str) -> Corpus:
    """Read a JSON manifest that has an object for each recording."""
    rows = []
    for place, entry in json_entries(location, text):
        if not isinstance(entry, dict):
            raise InputError(f"{place}, is not a JSON object. Give one object for each recording.")
        rows.append(NamedRow(place.removeprefix(f"{location}, "), entry))
    if not rows:
        return Corpus([], [])
    form: Form = "json-lines"
    if len(rows) == 1 and _is_by_id(rows[0].cells):
        form = "speechbrain"
        rows = [NamedRow(f"entry {id!r}", cells | {"id": id}) for id, cells in rows[0].cells.items()]
    names = list(dict.fromkeys(name for row in rows for name in row.cells))
    if "path" not in known_names(names):
        if "start_time" in names:
            raise InputError(
                f"{location} is a transcript. Name the audio as the corpus, and this with --rttm."
            )
        raise InputError(
            f"{location} names no audio; its fields are {first_few(map(repr, names), most=8)}. Give the path "
            "as audio_filepath (NeMo), wav (SpeechBrain) or file_name (Hugging Face)."
        )
    first = rows[0].cells
    if "shard_id" in first and not ManifestPaths(folder_of(location)).count_existing(
        [str(first.get("audio_filepath", ""))]
    ):
        raise InputError(
            f"{location} lists a tarred NeMo data set, whose audio is inside tar files. Unpack each of them "
            "into the manifest's folder with `tar -xf`, and run again."
        )
    return read_rows(location, form, names, rows)


def _is_by_id(entry: dict[str, Any]) -> bool:
    return (
        bool(entry)
        and all(isinstance(one, dict) for one in entry.values())
        and "path" not in known_names(list(entry)[:20])
    )


def write_json_rows(folder: ExportFolder, finished: Sequence[Finished], manifest: ManifestRows) -> None:
    """Write the input's JSON manifest again, with the outputs' paths and times."""
    name, _, rows = output_rows(folder, finished, manifest)
    with folder.writing(name) as file:
        if manifest.form == "speechbrain":
            json.dump({row.pop("id"): row for row in rows}, file, ensure_ascii=False, indent=2)
        else:
            file.writelines(json.dumps(row, ensure_ascii=False) + "\n" for row in rows)
