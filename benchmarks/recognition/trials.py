"""Run a system on an utterance and score it. With a folder to keep them in, neither is done twice."""

import functools
import hashlib
import importlib.util
import json
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import rcscme
from benchmarks.recognition.scenes import Utterance
from rcscme.meetings.turns import Turn
from rcscme.methods import find_method
from rcscme.metrics.dnsmos import dnsmos
from rcscme.metrics.recognition import transcribe
from rcscme.metrics.sdr import SdrMeter, stoi
from rcscme.metrics.wer import word_errors
from rcscme.signals import Block
from rcscme.steps import run_steps
from tests.mixtures import RATE

MICROPHONE, PEER = "microphone", "nara_wpe, then ILRMA"
IN_CLIPS = " in 2 s clips"  # after a system's name: the clips are enhanced apart, and joined for the scores
CLIP_S = 2
FIXED = " with fixed filters"  # after a method's name: it neither follows movement nor has a last defence


@dataclass(frozen=True)
class Scorers:
    name: str
    word_errors: Callable[[str, np.ndarray], tuple[int, int]]
    dnsmos: Callable[[np.ndarray], float]


OURS = Scorers("ours", lambda text, x: word_errors(text, transcribe(x, RATE)), lambda x: dnsmos(x, RATE))


def judges_from(path: Path) -> Scorers:
    """From a Python file with `transcribe(x)`, `word_errors(truth, heard)` and `dnsmos(x)`, overall last."""
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    spec = importlib.util.spec_from_file_location(path.stem, path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return Scorers(
        path.stem,
        lambda text, x: module.word_errors(text, module.transcribe(x)),
        lambda x: module.dnsmos(x)[-1],
    )


def run(
    system: str, mixture: np.ndarray, turns: Sequence[Turn] = (), changes: dict[str, Any] | None = None
) -> tuple[np.ndarray, float]:
    """Return the output, and its confidence if the system has one."""
    if system == MICROPHONE:
        return mixture[:, 0], np.nan
    if system == PEER:
        from benchmarks.recognition import peer

        return peer.enhance(mixture, RATE), np.nan
    if system.endswith(IN_CLIPS):
        clips = np.array_split(mixture, round(len(mixture) / RATE / CLIP_S))
        return np.concatenate([run(system.removesuffix(IN_CLIPS), clip)[0] for clip in clips]), np.nan
    if system.endswith(FIXED):
        with mock.patch("rcscme.methods.following.MOVES_BELOW", -np.inf):
            return run(system.removesuffix(FIXED), mixture, turns, {"defence.enabled": False})
    if turns:
        return rcscme.enhance(mixture, RATE, system, settings=changes, turns=turns)[turns[0].speaker], np.nan
    method = find_method(system)
    enhanced = run_steps(method.build(method.settings(changes)), Block(mixture, RATE))
    return enhanced.samples[:, 0], enhanced.confidence


@dataclass(frozen=True)
class Trial:
    system: str
    utterance: Utterance
    judges: Scorers
    folder: Path

    @functools.cached_property
    def _output(self) -> Any:
        path = self._path(self.system, "npz")
        if not path.exists():
            samples, confidence = run(self.system, self.utterance.mixture, self.utterance.turns)
            samples = samples[: len(self.utterance.dry)]
            np.savez(path, samples=samples.astype(np.float32), confidence=confidence)
        with np.load(path) as stored:
            return dict(stored)

    @property
    def confidence(self) -> float:
        return float(self._output["confidence"])

    @property
    def word_errors(self) -> tuple[int, int]:
        """Errors and words."""
        return self._score(
            f"wer-{self.judges.name}", functools.partial(self.judges.word_errors, self.utterance.text)
        )

    @property
    def stoi(self) -> float:
        return self._score("stoi", lambda samples: stoi(samples, self.utterance.dry, RATE))

    @property
    def sdr(self) -> float:
        return self._score("sdr", lambda samples: SdrMeter(self.utterance.dry).sdr(samples))

    @property
    def digest(self) -> str:
        """Systems that give the same bits share their scores."""
        return hashlib.sha256(self._output["samples"].tobytes()).hexdigest()[:16]

    @property
    def dnsmos(self) -> float:
        return self._score(f"dnsmos-{self.judges.name}", self.judges.dnsmos)

    def _score(self, name: str, judge: Callable[[np.ndarray], Any]) -> Any:
        path = self._path("scores", f"{self.digest}.{name}.json")
        if not path.exists():
            path.write_text(json.dumps(judge(self._output["samples"].astype(float))))
        return json.loads(path.read_text())

    def _path(self, folder: str, suffix: str) -> Path:
        (self.folder / folder).mkdir(parents=True, exist_ok=True)
        return self.folder / folder / f"{self.utterance.name}.{suffix}"
