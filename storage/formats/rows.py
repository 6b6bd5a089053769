"""Turn the rows of a table or a JSON manifest into recordings, and the outputs back into rows."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from rcscme.errors import InputError
from rcscme.storage import files
from rcscme.storage.formats.columns import (
    TIMES,
    Cells,
    Spans,
    filled,
    find_roles,
    known_names,
    plain_name,
    refuse_unread_times,
    with_speechbrain_units,
)
from rcscme.storage.formats.export_folder import ExportFolder, Finished
from rcscme.storage.formats.paths import (
    ManifestPaths,
    check_path,
    common_folder,
    folder_of,
    nearby_paths,
    split_paths,
)
from rcscme.storage.headers import split_suffix
from rcscme.storage.recording import Column, Corpus, Form, ManifestRows, Recording, Source, as_id, with_times
from rcscme.storage.text import first_few, notes_on, trim

# NeMo's fields that describe the input's channels and times, and would mislead about the output.
_OF_THE_INPUT = ("channel_selector", "rttm_filepath", "uem_filepath")
# SpeechBrain fills these in from its recipe: {data_root} in JSON, $data_root in CSV.
_PLACEHOLDER = re.compile(r"(?:\{\w+\}|\$\w+)/")


class NamedRow(NamedTuple):
    place: str  # such as "line 3"
    cells: dict[str, Any]
    problem: str | None = None


def read_rows(
    location: str, form: Form, names: list[str], rows: Sequence[NamedRow], decimal_marks: str = "."
) -> Corpus:
    """Make a recording of each row. One of the `names` must stand for the path."""
    cells = [row.cells for row in rows]
    readable = _nemo_fields(names) if form == "json-lines" else names
    roles = with_speechbrain_units(find_roles(location, readable), cells)
    refuse_unread_times(
        location,
        readable,
        roles,
        lambda name: next(filter(None, (filled(one, Column(name)) for one in cells)), ""),
    )
    written = [_written_paths(one, roles["path"]) for one in cells]
    paths, notes = _paths_for(location, roles["path"], written)
    spans, recordings, kept, remarks = Spans(roles, cells, decimal_marks), list[Recording](), [], []
    for row, its_paths in zip(rows, written, strict=True):
        id = _word(row.cells, roles.get("id")) or ""
        if not (id or its_paths) and form in ("csv", "tsv"):
            remarks.append(row.place)
            continue
        try:
            sources = tuple(Source(paths.resolve(check_path(path))) for path in its_paths)
            if row.problem or not sources or not (id or "id" not in roles):
                raise InputError(
                    row.problem
                    or f"the {'id' if sources else 'path'} is empty. Fill it in, or remove the row."
                )
            start, end = spans.of(len(recordings), row.cells, sources)
            recordings.append(_recording(id, sources, start, end, row.cells, roles, paths))
        except InputError as error:
            recordings.append(Recording(id or row.place, (), problem=f"{location}, {row.place}: {error}"))
        kept.append(row.cells)
    notes += spans.settle(recordings)
    if "id" not in roles:
        recordings = _named_after_files(recordings)
    if remarks:
        notes.append(f"Passed over rows of {location} with neither id nor path: {first_few(remarks)}.")
    notes += _describe(location, names, roles)
    carried = ManifestRows(
        form, names, roles, {one.id: row for one, row in zip(recordings, kept, strict=True)}
    )
    listed = ((id, filled(row, roles.get("turns"))) for id, row in carried.rows.items())
    turn_files = {id: paths.resolve(check_path(path)) for id, path in listed if path}
    return Corpus(recordings, notes, carried, turn_files=turn_files)


def _nemo_fields(names: list[str]) -> list[str]:
    """Leave out times other than NeMo's offset and duration, which tell where a clip was once cut from."""
    if "audio_filepath" not in names or not {"offset", "duration"}.intersection(names):
        return names
    read = {"offset", "duration", "audio_filepath"}
    return [name for name in names if name in read or known_names([name]) - {*TIMES, "path"}]


def _word(cells: Cells, column: Column | None) -> str | None:
    """Read a cell that is text whatever it says, as "NA" and "none" may be."""
    value = None if column is None else cells.get(column.name)
    if not isinstance(value, str | int | float):
        return None
    return trim(str(value)).encode(errors="replace").decode() or None


def _written_paths(cells: Cells, column: Column) -> list[str]:
    value = cells.get(column.name)
    if isinstance(value, dict):
        value = value.get("files") or value.get("file") or value.get("path")
        value = [value] if isinstance(value, str) else value
    if isinstance(value, list):
        return [trim(one) for one in value] if all(isinstance(one, str) for one in value) else []
    path = filled(cells, column) if isinstance(value, str) else ""
    return [] if not path else split_paths(path) if column.name.lower() == "wav" else [path]


def _paths_for(location: str, column: Column, written: list[list[str]]) -> tuple[ManifestPaths, list[str]]:
    """Find the folder that the paths start from, and take the placeholders out of `written`."""
    if plain_name(column.name) == "path":
        return ManifestPaths(folder_of(location)), []
    placeholder = ""
    for its_paths in written:
        for index, path in enumerate(its_paths):
            if found := _PLACEHOLDER.match(path):
                placeholder, its_paths[index] = found[0][:-1], path[found.end() :]
    every = [path for its_paths in written for path in its_paths]
    paths, notes = nearby_paths(location, every)
    if placeholder and not paths.count_existing(every[:: len(every) // 20 + 1]):
        raise InputError(
            f"The paths in {location} begin with {placeholder}, and the files are not beside it. "
            f"Run rcscme in the folder that {placeholder} stands for."
        )
    return paths, notes


def _recording(
    id: str,
    sources: tuple[Source, ...],
    start: float | None,
    end: float | None,
    cells: Cells,
    roles: dict[str, Column],
    paths: ManifestPaths,
) -> Recording:
    notes: tuple[str, ...] = ()
    if (start is None) != (end is None and not filled(cells, roles.get("end"))):
        notes = (f"no {'start' if start is None else 'end'} is given, so that of the file was taken",)
    reference = filled(cells, roles.get("reference"))
    return Recording(
        id,
        sources,
        start,
        end,
        paths.resolve(check_path(reference)) if reference else None,
        notes=notes,
        text=_word(cells, roles.get("text")),
        speaker=_word(cells, roles.get("speaker")),
        language=filled(cells, roles.get("language")) or None,
    )


def _named_after_files(recordings: list[Recording]) -> list[Recording]:
    top = common_folder([one.sources[0].location for one in recordings if one.sources])

    def named(one: Recording) -> Recording:
        id = as_id(split_suffix(one.sources[0].location[len(top) :].lstrip("/"))[0])
        return replace(one, id=with_times(id, one.start or 0.0, one.end) if one.start or one.end else id)

    return [named(one) if one.sources else one for one in recordings]


def _describe(location: str, names: list[str], roles: dict[str, Column]) -> list[str]:
    read = [
        f"{column.name} as the {role}" + f" in {column.unit}" * (role in TIMES and column.unit != "s")
        for role, column in roles.items()
        if plain_name(column.name) != role or column.unit != "s"
    ]
    used = {column.name for column in roles.values()}
    others = [name for name in names if name and name not in used]
    findings = {
        f"Read these columns of {location}": read,
        "Columns that are only carried to the output": others,
    }
    return notes_on(findings, most=8)


def output_rows(
    folder: ExportFolder, finished: Sequence[Finished], manifest: ManifestRows
) -> tuple[str, list[str], Iterator[dict[str, Any]]]:
    """Give the manifest's rows the outputs' paths and times. Returns its file's name, columns and rows."""
    roles = dict(manifest.roles)
    for role in ("text", "speaker"):
        if any(getattr(one.recording, role) for one in finished):
            roles.setdefault(role, Column(role))
    path_name = plain_name(roles["path"].name)
    if path_name.startswith("audio_file") and manifest.form == "json-lines":
        roles.setdefault("duration", Column("duration"))  # NeMo demands it
    # Hugging Face finds the table by this name, and takes its paths from where it lies.
    is_metadata = path_name == "file_name" and manifest.form in ("csv", "json-lines")
    suffix = manifest.form if manifest.form in ("csv", "tsv") else "json"
    name = f"metadata.{suffix.replace('json', 'jsonl')}" if is_metadata else f"manifest.{suffix}"
    base = "" if is_metadata else files.join(folder.output, "")
    columns = list(dict.fromkeys([*manifest.names, *(column.name for column in roles.values())]))
    rows = (_output_row(one, manifest, roles, base + one.name) for one in finished)
    return folder.free_name(name), columns, rows


def _output_row(one: Finished, manifest: ManifestRows, roles: dict[str, Column], path: str) -> dict[str, Any]:
    recording, row = one.recording, dict(one.look_up(manifest.rows) or {})
    for name in _OF_THE_INPUT:
        row.pop(name, None)
    row[roles["path"].name] = path
    said = {
        "id": recording.id,
        "text": recording.text,
        "speaker": recording.speaker_id,
        "reference": recording.reference,
    }
    for role, value in said.items():
        if role in roles and value is not None and str(row.get(roles[role].name)) != value:
            row[roles[role].name] = value
    if recording.id not in manifest.rows and recording.text is None and "text" in roles:
        row.pop(roles["text"].name, None)  # those are the whole recording's words
    for role in roles.keys() & {"start", "end", "duration"}:
        name, unit = roles[role].name, roles[role].unit
        if role == "duration" or row.get(name) not in (None, ""):
            length = {"s": round(one.seconds, 7), "ms": round(1000 * one.seconds, 4), "samples": one.samples}
            row[name] = 0 if role == "start" else length[unit]
    return row
