"""Cache keys. A store's key joins the audio's content with the recipe that led to the store."""

import dataclasses
import hashlib
import json
from collections.abc import Iterable
from typing import Any

import numpy as np

from rcscme.signals import Block
from rcscme.steps import KEY_LENGTH, digest


def plain(value: Any) -> Any:
    """Settings and other dataclasses as JSON values."""
    return json.loads(json.dumps(value, default=dataclasses.asdict))


def content_key(pieces: Iterable[np.ndarray], sample_rate: int) -> str:
    """From the decoded samples, so a moved, renamed or re-tagged file keeps its key."""
    hashed = hashlib.sha256()
    for piece in pieces:
        hashed.update(f"{sample_rate} {piece.shape} {piece.dtype}".encode())
        hashed.update(np.ascontiguousarray(piece).data)
    return hashed.hexdigest()[:KEY_LENGTH]


def block_key(block: Block) -> str:
    content = content_key([block.samples], block.sample_rate)
    return digest(content, block.key_parts) if block.key_parts else content


def store_key(content: str, recipe: str) -> str:
    return hashlib.sha256(f"{content} {recipe}".encode()).hexdigest()[:KEY_LENGTH]
