"""Tells what kind of corpus a location is, and reads it."""

import os
from collections.abc import Sequence

from rcscme.errors import InputError
from rcscme.storage import files
from rcscme.storage.corpus.folder import as_id, read_folder
from rcscme.storage.corpus.listing import list_files
from rcscme.storage.corpus.naming import check_distinct
from rcscme.storage.corpus.options import CorpusOptions
from rcscme.storage.recording import Corpus, Recording, Source


def find_corpus(location: str, options: CorpusOptions, exclude: Sequence[str] = ()) -> Corpus:
    location = files.absolute(location)
    if files.is_folder(location):
        corpus = read_folder(location, list_files(location, exclude), options)
    else:
        corpus = Corpus([recording_from_files([location])], [])
    if not corpus.recordings:
        raise InputError(f"{location} holds no recordings.")
    return Corpus(corpus.recordings, corpus.notes + check_distinct(corpus.recordings, exclude))


def recording_from_files(paths: Sequence[str]) -> Recording:
    locations = [files.absolute(path) for path in paths]
    id = as_id(os.path.splitext(os.path.basename(locations[0]))[0])
    return Recording(id, tuple(map(Source, locations)))
