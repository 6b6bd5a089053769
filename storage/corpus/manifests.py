"""Tell what kind of manifest a file is and read it, or say how to convert it."""

import os
import re
from collections.abc import Iterable

from rcscme.errors import InputError
from rcscme.storage import files
from rcscme.storage.corpus.folder import read_folder
from rcscme.storage.corpus.listing import Listing
from rcscme.storage.formats.json_rows import read_json_rows
from rcscme.storage.formats.kaldi import read_kaldi
from rcscme.storage.formats.lhotse import is_lhotse, read_lhotse
from rcscme.storage.formats.paths import common_folder, nearby_paths, recipe_folders
from rcscme.storage.formats.table import is_table, read_table
from rcscme.storage.headers import split_suffix
from rcscme.storage.recording import Corpus, CorpusOptions
from rcscme.storage.text import first_few, json_entries, looks_like_json, read_text, trim

_AS_CORPUS = "Name the audio as the corpus, and this with --rttm."
_UNPACK = "Unpack it with `{}`, and name the folder."


# By the end of the name, or else by the first bytes.
_KINDS = (
    (
        r"\.(?:tar|tgz|tar\.(?:gz|bz2|xz|zst))",
        rb".{257}ustar",
        "a tar archive, such as a shard of WebDataset, Lhotse Shar or a tarred NeMo set",
        _UNPACK.format("tar -xf FILE -C FOLDER"),
    ),
    (r"\.(?:xlsx?|xlsm|ods)", None, "a spreadsheet, and not a text file", "Save it as CSV."),
    (r"\.zip", rb"PK\x03\x04", "a zip archive", _UNPACK.format("unzip FILE -d FOLDER")),
    (
        r"\.(?:parquet|arrow)",
        rb"PAR1.{0,8}\x00|ARROW1\x00",
        "a Parquet or Arrow table, as Hugging Face stores a data set",
        "Write its audio to files, and list them in a CSV with a column named path.",
    ),
    (
        r"\.ark",
        None,
        "a Kaldi archive",
        "Write each entry to a WAV file with wav-copy, and list those in a wav.scp.",
    ),
    (
        r"\.(?:npy|npz|h5|hdf5|mat|pt|pkl)",
        None,
        "a file of arrays, with no sample rate that could be read",
        "Write each recording as a WAV file, or give the array to rcscme.enhance in Python.",
    ),
    (
        r"\.(?:wma|wmv|avi|amr|3gp|ac3|wv|ape|shn|mpg|mts|flv)",
        None,
        "audio or video in a container that is not read",
        "Convert it with `ffmpeg -i FILE OUT.wav`.",
    ),
    (
        r"\.(?:raw|pcm)",
        None,
        "audio with no header",
        "Give it one, as with `sox -t raw -r 16000 -e signed -b 16 -c 4 FILE OUT.wav` and its own figures.",
    ),
    (r"\.(?:rttm|textgrid)", rb'SPEAKER \S+ \S+ [0-9]|File type = "ooText', "a file of turns", _AS_CORPUS),
)


def read_manifest(location: str, options: CorpusOptions) -> Corpus:
    """Read a manifest of any kind, which its name and its first lines tell."""

    def files_named(lines: list[str]) -> int:
        """Count the existing files that lines name. The right code page spells the most."""
        cells = {trim(cell) for line in lines for cell in re.split(r'[,;\t|"]', line)}
        cells |= {trim(cell.partition(" ")[2]) for cell in cells}
        names = [cell for cell in cells if split_suffix(cell)[1] and not cell.isascii()]
        return max(folder.count_existing(names) for folder in recipe_folders(location))

    refuse_other_kind(location)
    text = read_text(location, options.text_encoding, files_named)
    name, content = location.lower().removesuffix(".gz"), text.content
    if not trim(content):
        corpus = Corpus([], [])
    elif name.endswith((".jsonl", ".json")) or looks_like_json(content):
        _, first = next(json_entries(location, content), ("", {}))
        corpus = (
            read_lhotse(location, content, options) if is_lhotse(first) else read_json_rows(location, content)
        )
    elif name.endswith(".scp"):
        corpus = read_kaldi(location, content, options)
    elif is_table(content) or (name.endswith((".csv", ".tsv")) and re.search("[,;\t|]", content)):
        corpus = read_table(location, content)
    elif not is_file_list(paths := listed_paths(content)):
        raise InputError(
            f"{location} is no corpus that rcscme knows. Name a folder, an audio file, a list of files, "
            "a table with a path column, a Kaldi wav.scp, or a Lhotse, NeMo or SpeechBrain manifest."
        )
    elif begins_with_ids(location, paths):
        corpus = read_kaldi(location, content, options)
    else:
        base, notes = nearby_paths(location, [path for path in paths if split_suffix(path)[1]])
        located = [base.resolve(path) if split_suffix(path)[1] else path for path in paths]
        return read_files(located, options).noting(before=[*text.notes, *notes])
    unused = ["--channel-pattern groups the files of a folder or a list, and is not used with this manifest."]
    return corpus.noting(text.notes, unused if options.channel_pattern else [])


def listed_paths(text: str) -> list[str]:
    """List the lines, without the quotes that Windows puts round a copied path."""
    lines = (trim(trim(line).strip('"')) for line in text.split("\n"))
    return [line for line in lines if line and (not line.startswith("#") or line[1:2] not in " #")]


def is_file_list(paths: list[str]) -> bool:
    """Tell whether at least half of the lines name audio files."""
    return 2 * sum(bool(split_suffix(path)[1]) for path in paths) >= len(paths) > 0


def begins_with_ids(location: str, paths: list[str]) -> bool:
    """Tell whether the lines are those of a wav.scp under another name, and not paths with spaces."""
    sample = [parts for path in paths[:20] if len(parts := path.split(maxsplit=1)) == 2]
    if len(sample) < len(paths[:20]):
        return False
    whole, rests = paths[:20], [rest for _, rest in sample]
    found = [nearby_paths(location, some)[0].count_existing(some) for some in (whole, rests)]
    return found[1] > found[0]


def read_files(locations: list[str], options: CorpusOptions) -> Corpus:
    """Read a list of audio files as if they were all that their deepest common folder held."""
    audio = list(dict.fromkeys(one for one in locations if split_suffix(one)[1]))
    others = first_few(repr(one) for one in locations if not split_suffix(one)[1])
    notes = [f"Passed over entries of the list that name no audio file: {others}."] if others else []
    if not audio:
        return Corpus([], notes)
    top = common_folder(audio)
    if not top or top.endswith(":/"):
        raise InputError("The list has files on different stores. Give a table with the columns id and path.")
    names = sorted(one[len(top) :].lstrip("/") for one in audio)
    return read_folder(top, Listing(names), options, chosen=True).noting(before=notes)


def refuse_other_kind(location: str) -> None:
    """Refuse an archive or another file that is no manifest, and say how to convert it."""
    head = b""
    if files.is_url(location) or (os.path.isfile(location) and os.access(location, os.R_OK)):
        with files.open_binary(location) as file:
            head = file.read(512)
    shown = (
        f"{what}. {cure}" for _, start, what, cure in _KINDS if start and re.match(start, head, re.DOTALL)
    )
    if found := _by_name(location) or next(shown, None):
        raise InputError(f"{location} is {found}")


def explain_unread(names: Iterable[str]) -> list[str]:
    """Say how to convert the first file of each known kind, for a folder without audio."""
    firsts = {found: name for name in reversed(list(names)) if (found := _by_name(name))}
    return [f"{name} is {found}" for found, name in firsts.items()]


def _by_name(name: str) -> str | None:
    named = (f"{what}. {cure}" for end, _, what, cure in _KINDS if re.search(end + "$", name, re.IGNORECASE))
    return next(named, None)
