"""Read and write a Kaldi data folder: wav.scp, with `segments`, `text`, `utt2spk` and the other tables."""

import dataclasses
import itertools
import os
import re
import shlex
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence

from rcscme.errors import InputError
from rcscme.storage import files
from rcscme.storage.files import files_in
from rcscme.storage.formats.export_folder import ExportFolder, Finished
from rcscme.storage.formats.paths import ManifestPaths, folder_of, recipe_paths, source_problem, split_paths
from rcscme.storage.formats.times import Times
from rcscme.storage.recording import (
    Corpus,
    CorpusOptions,
    KaldiTables,
    Recording,
    Source,
    check_ids,
    fingerprint,
)
from rcscme.storage.text import first_few, read_labels, read_text, trim

_GAP = re.compile(r"[ \t\xa0]+")
_TABLE = re.compile(r"(?:utt2|spk2|reco2)\w+|text(?:[._](?!bak$|orig$|old$|tmp$)[\w.]+)?")
_OF_THE_OLD_AUDIO = re.compile(r"(?:feats|cmvn|vad)\.scp|utt2num_(?:frames|samples)|stm")
_WRITTEN_ANEW = ("spk2utt", "utt2dur", "reco2dur")

Table = dict[str, str]

BY_SPEAKER = "kaldi-by-speaker"
_OF_THE_AUDIO = re.compile(r".*\.scp|.*2(?:dur|num_frames|num_samples)")
_NOT_IN_KEY = re.compile(r"[\s\x00-\x1f\x7f\ud800-\udfff]")
_NOT_IN_TEXT = re.compile(r"[\s\x00-\x1f\x7f]+")
# Kaldi refuses a path with a bar in it, and kaldiio takes square brackets for a slice, failing on two.
_NOT_IN_PATH = re.compile(r"[|\x00-\x1f\x85\u2028\u2029\udc80-\udcff]|\[(?=.*\[)")


def read_kaldi(location: str, text: str, options: CorpusOptions) -> Corpus:
    """Read a wav.scp, with the segments and the tables beside it."""
    entries = [(line, fields[0], "".join(fields[1:])) for line, fields in _lines(text, splits=1)]
    written = [path for _, _, value in entries if not value.endswith("|") for path in split_paths(value)]
    paths, notes = recipe_paths(location, written)
    recordings = [
        _recording(id, value, f"{location}, line {line}", paths, options) for line, id, value in entries
    ]
    # Another list in the same folder, such as spk1.scp, has no claim on the tables.
    if not location.lower().endswith(("/wav.scp", "/wav.scp.gz")):
        return Corpus(recordings, notes)
    folder = folder_of(location)
    names = _names_in(folder)
    if "segments" in names:
        cut = _read_segments(files.join(folder, names["segments"]), check_ids(recordings), options)
        recordings, notes = cut.recordings, notes + cut.notes
    return _with_tables(folder, names, recordings, options).noting(before=notes)


def read_kaldi_table(location: str, encoding: str | None = None) -> tuple[dict[str, str], tuple[str, ...]]:
    """Read the rest of each line by its first field, and notes on the reading."""
    text, table = read_labels(location, encoding), dict[str, str]()
    for line, (key, *rest) in _lines(text.content, splits=1):
        if table.setdefault(key, "".join(rest)) != "".join(rest):
            raise InputError(f"{location}, line {line}, gives {key!r} a second value. Remove one of them.")
    return table, text.notes


def _names_in(folder: str) -> dict[str, str]:
    """List the folder's files by their names in lower case.

    One that cannot be listed is asked for the usual.
    """
    usual = (name for name in ("segments", "text", "utt2spk") if files.state(files.join(folder, name)))
    return {name.lower(): name for name in files_in(folder) or usual}


def _with_tables(
    folder: str, names: dict[str, str], recordings: list[Recording], options: CorpusOptions
) -> Corpus:
    tables, notes, left = {}, list[str](), []
    for kind, name in names.items():
        if _OF_THE_OLD_AUDIO.fullmatch(kind) or (kind.startswith("reco2") and "segments" in names):
            left += [name] * (kind not in _WRITTEN_ANEW)
        elif _TABLE.fullmatch(kind) and kind not in _WRITTEN_ANEW:
            try:
                table, said = read_kaldi_table(files.join(folder, name), options.text_encoding)
            except InputError as error:
                notes.append(f"The table {name} is not used: {error}")
                continue
            tables[kind if kind in ("text", "utt2spk") else name] = table
            notes += said
    if left:
        notes.append(
            f"These files describe the input's audio and are not carried over: {first_few(left, 8)}."
        )
    for name in sorted(tables.keys() & {"text", "utt2spk"}):
        if missing := [one.id for one in recordings if one.id not in tables[name]]:
            notes.append(f"{files.join(folder, names[name])} has no line for {first_few(missing)}.")
    texts, speakers = tables.pop("text", {}), tables.pop("utt2spk", {})
    languages = tables.get("utt2lang", {})
    recordings = [
        dataclasses.replace(
            one,
            text=texts.get(one.id),
            speaker=speakers.get(one.id) or None,
            language=languages.get(one.id) or None,
        )
        for one in recordings
    ]
    return Corpus(recordings, notes, KaldiTables(tables))


def _lines(text: str, splits: int = 0) -> Iterator[tuple[int, list[str]]]:
    for number, line in enumerate(text.split("\n"), 1):
        content = trim(line)
        if content and not re.match(r"#+(\s|$)", content):
            yield number, _GAP.split(content, maxsplit=splits)


def _recording(id: str, value: str, place: str, paths: ManifestPaths, options: CorpusOptions) -> Recording:
    if not value.rstrip("|"):
        return Recording(id, (), problem=f"{place}: there is no path. Write the id, a space and the path.")
    if value.endswith("|"):
        command = Source(trim(value[:-1]), is_command=True)
        return Recording(id, (command,), problem=source_problem(command, options, place))
    problem = None
    if re.search(r":[0-9]+(\[.*\])?$", value):
        problem = f"{place}: {value} points into a Kaldi archive. Write its audio to files, with wav-copy."
    return Recording(id, tuple(Source(paths.resolve(path)) for path in split_paths(value)), problem=problem)


def _read_segments(location: str, whole: dict[str, Recording], options: CorpusOptions) -> Corpus:
    text = read_text(location, options.text_encoding)
    lines = list(_lines(text.content))
    if not lines:
        raise InputError(f"{location} is empty. Remove it to enhance the whole recordings.")
    times = Times(cell for _, fields in lines for cell in fields[2:4])
    segments = []
    for line, fields in lines:
        try:
            segments.append(_segment(fields, whole, times))
        except InputError as error:
            segments.append(Recording(fields[0], (), problem=f"{location}, line {line}: {error}"))
    notes = [f"Each of the {len(segments):,} lines of {location} is a recording.", *text.notes]
    if unused := sorted(whole.keys() - {fields[1] for _, fields in lines if fields[1:]}):
        notes.append(f"Left out recordings that have no segment: {first_few(unused)}.")
    return Corpus(segments, notes)


def _segment(fields: list[str], whole: dict[str, Recording], times: Times) -> Recording:
    if len(fields) not in (4, 5):
        raise InputError(f"it has {len(fields)} fields. Write: segment id, recording id, start, end.")
    if fields[1] not in whole:
        raise InputError(f"the recording {fields[1]!r} is not in wav.scp. Add it, or remove the segment.")
    start, end = times.span(fields[2], fields[3])
    notes = tuple(
        f"the segment names channel {channel}, but every channel was used" for channel in fields[4:]
    )
    channel = "".join(fields[4:])
    return dataclasses.replace(
        whole[fields[1]],
        id=fields[0],
        start=start,
        end=end,
        notes=notes,
        headset=int(channel) if re.fullmatch("[0-9]{1,3}", channel) else None,
        cut_from=fields[1],
    )


def write_kaldi(folder: ExportFolder, finished: Sequence[Finished], carried: dict[str, Table]) -> None:
    """Write the outputs as a data folder, sorted and consistent as validate_data_dir.sh demands."""
    keys = kaldi_keys(one.recording.id for one in finished)
    by_key = {keys[one.recording.id]: one for one in finished}
    tables = _tables(folder, by_key, carried)
    theirs = _users_tables(folder)
    cut_up = {value.partition(" ")[0] for value in theirs.get("segments", {}).values()}
    if cut_up and cut_up == by_key.keys() and not any(one.recording.is_segment for one in finished):
        folder.notes.append(
            f"The segments in {folder.output} fit the outputs, so your Kaldi tables were kept."
        )
        folder.write("wav.scp", _table_lines(tables["wav.scp"]))
        return
    kept = {name for name, table in theirs.items() if not _by_speaker(name) and list(table) == sorted(by_key)}
    kept.discard("segments")
    speakers = theirs["utt2spk"] if "utt2spk" in kept else tables["utt2spk"]
    tables |= _speaker_tables(speakers, carried)
    kept |= {name for name in theirs if _by_speaker(name) and list(theirs[name]) == sorted(tables["spk2utt"])}
    if theirs.get("spk2utt") != tables["spk2utt"]:
        kept.discard("spk2utt")
    for name in theirs.keys() - kept:
        folder.set_aside(name)
    if unlike := sorted(name for name in kept if tables.get(name, theirs[name]) != theirs[name]):
        folder.notes.append(
            f"Kept your own {', '.join(unlike)} in {folder.output}, in place of the corpus's."
        )
    for name in tables.keys() - kept:
        folder.write(name, _table_lines(tables[name]))
    if not _sorts_by_speaker(speakers):
        _write_by_speaker(folder, tables | {name: theirs[name] for name in kept})


def kaldi_keys(names: Iterable[str]) -> dict[str, str]:
    """Spell each name without white space, and still unlike the others."""
    cleaned = {name: _NOT_IN_KEY.sub("_", name) for name in names}
    uses = Counter(cleaned.values())
    return {
        name: key if key == name or uses[key] == 1 else key + fingerprint(name)
        for name, key in cleaned.items()
    }


def _tables(folder: ExportFolder, by_key: dict[str, Finished], carried: dict[str, Table]) -> dict[str, Table]:
    speakers = kaldi_keys({one.recording.speaker_id for one in by_key.values() if one.recording.speaker_id})
    tables = {
        "wav.scp": {key: _kaldi_path(files.join(folder.output, one.name)) for key, one in by_key.items()},
        "utt2spk": {key: speakers.get(one.recording.speaker_id or "", key) for key, one in by_key.items()},
        "utt2dur": {key: str(round(one.seconds, 7)) for key, one in by_key.items()},
    }
    silent = [key for key, one in by_key.items() if one.recording.text is None]
    if len(silent) < len(by_key):
        tables["text"] = {
            key: _NOT_IN_TEXT.sub(" ", one.recording.text or "").strip() for key, one in by_key.items()
        }
        if silent:
            folder.notes.append(f"These have no transcript, and so no words in `text`: {first_few(silent)}.")
        # Lhotse imports an empty transcript only from a folder that has segments.
        if not all(tables["text"].values()):
            tables["segments"] = {key: f"{key} 0 {seconds}" for key, seconds in tables["utt2dur"].items()}
    for name, table in carried.items():
        # A turn shares its recording's language, but not its words.
        values = {
            key: table.get(one.recording.id) if name.startswith("text") else one.look_up(table)
            for key, one in by_key.items()
        }
        if not _by_speaker(name) and (known := {key: one for key, one in values.items() if one is not None}):
            tables[name] = known
    return tables


def _speaker_tables(speakers: Table, carried: dict[str, Table]) -> dict[str, Table]:
    spoken = defaultdict(list)
    for key in sorted(speakers):
        spoken[speakers[key]].append(key)
    tables = {"spk2utt": {speaker: " ".join(keys) for speaker, keys in spoken.items()}}
    for name, table in carried.items():
        if _by_speaker(name) and (known := {one: table[one] for one in spoken if one in table}):
            tables[name] = known
    return tables


def _users_tables(folder: ExportFolder) -> dict[str, Table]:
    """Read the user's own tables, as empty if unreadable. Those that describe other audio are set aside."""
    names = list(filter(folder.is_users, folder.kaldi_files()))
    tables: dict[str, Table] = {}
    for name in names:
        if "wav.scp" in names and _OF_THE_AUDIO.fullmatch(name):
            folder.set_aside(name)
            continue
        try:
            table = read_kaldi_table(files.join(folder.output, name))[0]
        except InputError:
            table = {}
        tables[name] = {key: " ".join(value.split()) for key, value in table.items()}
    return tables


def _by_speaker(name: str) -> bool:
    return name.startswith("spk2") or name == "cmvn.scp"


def _sorts_by_speaker(speakers: Table) -> bool:
    return all(one <= other for one, other in itertools.pairwise(speakers[key] for key in sorted(speakers)))


def _write_by_speaker(folder: ExportFolder, tables: dict[str, Table]) -> None:
    """Write a second folder whose ids sort as their speakers do, which Kaldi demands."""
    speakers = tables["utt2spk"]
    for mark in "-!":  # the second sorts before every sign that a speaker's name may go on with
        keys = {key: f"{speaker}{mark}{key}" for key, speaker in speakers.items()}
        renamed = {keys[key]: speaker for key, speaker in speakers.items()}
        if len(renamed) == len(speakers) and _sorts_by_speaker(renamed):
            break
    for name, table in (tables | _speaker_tables(renamed, {})).items():
        names_recordings = name == "wav.scp" and "segments" in tables
        rows = (
            table if _by_speaker(name) or names_recordings else {keys[key]: one for key, one in table.items()}
        )
        folder.write(f"{BY_SPEAKER}/{name}", _table_lines(rows))
    folder.notes.append(
        "The ids do not sort as their speakers do, which Kaldi's scripts demand. "
        f"{files.join(folder.output, BY_SPEAKER)} lists the same audio with the speaker before each id."
    )


def _table_lines(table: Table) -> Iterable[str]:
    # Code points sort as their UTF-8 bytes do, which is the order of Kaldi's `LC_ALL=C sort`.
    return (f"{key} {table[key]}\n" if table[key] else f"{key}\n" for key in sorted(table))


def _kaldi_path(location: str) -> str:
    """Give the path itself, or where Kaldi would misread it, a command that holds it as quoted text."""
    if files.is_url(location) or not _NOT_IN_PATH.search(location):
        return location
    escaped = re.sub(
        rf"{_NOT_IN_PATH.pattern}|[%\\]",
        lambda odd: "".join(f"\\{byte:03o}" for byte in os.fsencode(odd[0])),
        location,
    )
    return f'cat "$(printf {shlex.quote(escaped)})" |'
