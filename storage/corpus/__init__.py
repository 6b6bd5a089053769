"""Corpora as people keep them. Listing one needs no NumPy and decodes no audio."""

from rcscme.storage.corpus.find import find_corpus, recording_from_files
from rcscme.storage.corpus.naming import output_name
from rcscme.storage.corpus.segments import cut_into_turns, read_turns, whole_recordings
from rcscme.storage.recording import CorpusOptions

__all__ = [
    "CorpusOptions",
    "cut_into_turns",
    "find_corpus",
    "output_name",
    "read_turns",
    "recording_from_files",
    "whole_recordings",
]
