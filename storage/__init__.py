"""Bytes in and out: audio, corpora, the stage cache and result tables."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rcscme.storage.cache.corpus_array import open_corpus
    from rcscme.storage.cache.stages import open_stage

__all__ = ["open_corpus", "open_stage"]
_MODULES = {"open_corpus": "corpus_array", "open_stage": "stages"}


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that listing a corpus does not wait for NumPy.
    if name in __all__:
        return getattr(import_module(f"rcscme.storage.cache.{_MODULES[name]}"), name)
    raise AttributeError(f"module 'rcscme.storage' has no attribute {name!r}")
