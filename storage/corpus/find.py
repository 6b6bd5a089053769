"""Tells what kind of corpus a location is, and reads it."""

import os
import re
import sys
from collections.abc import Iterable, Sequence
from dataclasses import replace

from rcscme.errors import InputError
from rcscme.storage import files
from rcscme.storage.corpus.folder import read_folder
from rcscme.storage.corpus.grouping import join_arrays
from rcscme.storage.corpus.labels import label_by_speakers
from rcscme.storage.corpus.listing import Listing, is_glob, list_files, list_glob
from rcscme.storage.corpus.manifests import explain_unread, read_files, read_manifest
from rcscme.storage.corpus.naming import check_distinct
from rcscme.storage.corpus.segments import apply_listed_turns, apply_turn_files
from rcscme.storage.files import RUN_MARK
from rcscme.storage.headers import split_suffix
from rcscme.storage.recording import Corpus, CorpusOptions, ManifestRows, Recording, Source, as_id
from rcscme.storage.text import first_few

_Path = str | os.PathLike[str]

_MANIFEST = re.compile(
    r"(?:\.csv|\.tsv|(?:^|/)wav\.scp|(?:recordings|cuts|(?:^|/)manifest)[^/]*\.jsonl?)(?:\.gz)?$",
    re.IGNORECASE,
)

_METADATA = re.compile(r"(?:^|/)metadata\.(?:csv|jsonl)$", re.IGNORECASE)


def find_corpus(
    location: _Path | Iterable[_Path], options: CorpusOptions, exclude: Sequence[str] = ()
) -> Corpus:
    """Find the recordings of a folder, a glob, a manifest, an audio file or a list of audio files.

    Files in the `exclude` folders are passed over.

    >>> corpus = find_corpus(["a.CH1.wav", "a.CH2.wav", "b.flac"], CorpusOptions())
    >>> [(one.id, len(one.sources)) for one in corpus.recordings]
    [('a', 2), ('b', 1)]
    """
    if isinstance(location, str | os.PathLike):
        name = files.absolute(location)
        with files.explained(f"The corpus {name} cannot be read"):
            corpus = _read(name, options, exclude)
    else:
        name = "given as a list"
        with files.explained(f"The corpus {name} cannot be read"):
            corpus = read_files([files.absolute(path) for path in location], options)
    if not corpus.recordings:
        cure = "Name a folder of WAV, FLAC, Ogg or SPHERE files, or a manifest that lists some."
        raise InputError(
            " ".join([f"The corpus {name} is empty: it has no recordings.", cure, *corpus.notes])
        )
    corpus = label_by_speakers(corpus)
    if options.join_arrays:
        corpus = join_arrays(corpus, options.close_talk)
    if options.rttm:
        corpus = apply_turn_files(corpus, options.rttm, options.text_encoding)
    elif corpus.turn_files:
        corpus = apply_listed_turns(corpus, options.text_encoding)
    _check_locale(corpus.recordings)
    return corpus.noting(after=check_distinct(corpus.recordings, exclude))


def recording_from_files(paths: Sequence[str]) -> Recording:
    """Make one recording with the channels of these files, in the order given.

    >>> [source.location for source in recording_from_files(["/b.wav", "/a.wav"]).sources]
    ['/b.wav', '/a.wav']
    """
    if not paths:
        raise InputError("No audio file was given. Name one multichannel file, or one file for each channel.")
    locations = [files.absolute(path) for path in paths]
    return Recording(
        as_id(os.path.splitext(os.path.basename(locations[0]))[0]), tuple(map(Source, locations))
    )


def _read(location: str, options: CorpusOptions, exclude: Sequence[str]) -> Corpus:
    if files.is_folder(location):
        return _read_any_folder(location, options, exclude)
    if files.state(location) is None:
        if is_glob(location):
            folder, listing = list_glob(location, exclude)
            if not listing.names:
                raise InputError(
                    f"The corpus {location} does not exist, and as a pattern it matches no file."
                )
            return _read_listing(folder, listing, options)
        raise InputError(f"The corpus {location} does not exist. Name a folder, a manifest or an audio file.")
    if split_suffix(location)[1]:
        return Corpus([recording_from_files([location])], [])
    return read_manifest(location, options)


def _check_locale(recordings: Sequence[Recording]) -> None:
    encoding = sys.getfilesystemencoding()
    for recording in recordings if encoding != "utf-8" else ():
        for name in (recording.id, recording.reference or "", *(one.location for one in recording.sources)):
            try:
                name.encode(encoding, "surrogateescape")
            except UnicodeEncodeError as error:
                raise InputError(
                    f"{name!a} cannot be a file name in this locale ({encoding}). Set PYTHONUTF8=1."
                ) from error


def _read_any_folder(folder: str, options: CorpusOptions, exclude: Sequence[str]) -> Corpus:
    if files.is_folder(files.join(folder, RUN_MARK)):
        # A run's audio has its ids as names, and unlike its wav.scp it survives a move.
        if files.is_folder(files.join(folder, "audio")):
            folder = files.join(folder, "audio")
    elif files.state(files.join(folder, "wav.scp")):
        return _read_found_manifest(files.join(folder, "wav.scp"), options)
    return _read_listing(folder, list_files(folder, exclude), options)


def _read_listing(folder: str, listing: Listing, options: CorpusOptions) -> Corpus:
    corpus = read_folder(folder, listing, options)
    manifests = [name for name in listing.names if _MANIFEST.search(name)]
    if corpus.recordings:
        corpus = with_metadata(corpus, folder, listing.names, options)
        advice = (
            f"The folder is read, and not {first_few(manifests)}. Name a manifest to use its times and words."
        )
        return corpus.noting(after=[as_id(advice)] if manifests and not corpus.carried else [])
    if len(manifests) == 1:
        return _read_found_manifest(files.join(folder, manifests[0]), options)
    unread = explain_unread(listing.names)
    if manifests:
        several = f"{folder} has no audio files, but several manifests: {first_few(manifests)}. Name one."
        raise InputError(" ".join([several, *unread]))
    return corpus.noting(after=unread)


def _read_found_manifest(location: str, options: CorpusOptions) -> Corpus:
    return read_manifest(location, options).noting(before=[f"The corpus is what {location} lists."])


def with_metadata(corpus: Corpus, folder: str, names: Sequence[str], options: CorpusOptions) -> Corpus:
    """Give a folder's recordings the transcripts, speakers and columns of Hugging Face's metadata."""
    described: dict[str, tuple[Recording, dict[str, object]]] = {}
    tables: list[ManifestRows] = []
    notes = []
    for location in (files.join(folder, name) for name in names if _METADATA.search(name)):
        try:
            listed = read_manifest(location, options)
        except InputError as error:
            notes.append(f"The metadata is not used: {error}")
            continue
        if any(one.is_segment for one in listed.recordings):
            notes.append(f"{location} gives segments and is not used. Name it as the corpus to enhance them.")
        elif isinstance(listed.carried, ManifestRows):
            rows = listed.carried.rows
            described |= {
                one.sources[0].location: (one, rows[one.id]) for one in listed.recordings if one.sources
            }
            tables.append(listed.carried)
            notes.append(f"Read the transcripts and other columns of {location}.")
    if not tables:
        return corpus.noting(after=notes)
    recordings, rows = [], {}
    for recording in corpus.recordings:
        if found := next(filter(None, (described.get(one.location) for one in recording.sources)), None):
            recording, rows[recording.id] = (
                replace(recording, text=found[0].text, speaker=found[0].speaker, language=found[0].language),
                found[1],
            )
        recordings.append(recording)
    columns = list(dict.fromkeys(name for table in tables for name in table.names))
    return Corpus(recordings, corpus.notes + notes, replace(tables[0], names=columns, rows=rows))
