"""Transcribe audio of any rate and length, with Moonshine or with the user's own recogniser."""

import functools
import hashlib
import importlib
import os
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from rcscme.errors import InputError, describe
from rcscme.metrics import moonshine
from rcscme.metrics.networks import NETWORK_RATE, MonoReader, at_network_rate, packaged_file, require

MOONSHINE = "moonshine"
LONGEST_UTTERANCE_S = 20  # a recogniser is given no more at once
_PAUSE_S = 0.2

Recognise = Callable[[np.ndarray, int], str]

_imported: dict[str, tuple[str, str]] = {}  # the folder and version of each user's module in this process


@dataclass(frozen=True)
class Recogniser:
    """Small enough to send to a worker, which loads it there."""

    module: str
    function: str
    folder: str = ""  # that holds the module, if it is not installed
    version: str = ""  # a hash of the module's file

    @classmethod
    def find(cls, name: str) -> "Recogniser":
        """From `moonshine` or `[FOLDER/]MODULE:FUNCTION`. Refuses one that cannot be loaded."""
        if name == MOONSHINE:
            BUNDLED.check()
            return BUNDLED
        place, _, function = name.rpartition(":")
        folder, module = os.path.split(place.removesuffix(".py"))
        if not module or module.startswith(".") or not function.isidentifier():
            raise InputError(
                f"--asr takes moonshine or MODULE:FUNCTION, such as my_asr:transcribe, not {name!r}."
            )
        path = Path(folder, *module.split("."))
        is_local = folder or path.with_suffix(".py").is_file() or (path / "__init__.py").is_file()
        folder = os.path.abspath(folder) if is_local else ""
        found = cls(module, function, folder, _version(module, folder))
        found.load()
        return found

    @property
    def name(self) -> str:
        """As `find` takes it, from any working directory."""
        return MOONSHINE if self == BUNDLED else f"{os.path.join(self.folder, self.module)}:{self.function}"

    @property
    def identity(self) -> tuple[str, ...]:
        """What its hypotheses are cached under."""
        return self.module, self.function, self.version

    def check(self) -> None:
        """Refuse a machine that lacks its packages or has another version of its module."""
        require("--asr", "asr", "jiwer", "whisper_normalizer")
        if self == BUNDLED:
            require("--asr moonshine", "asr", "onnxruntime", moonshine.PACKAGE)
            for file in moonshine.FILES:
                packaged_file(moonshine.PACKAGE, file)
        elif _version(self.module, self.folder) != self.version:
            raise InputError(
                f"The recogniser's module {self.module!r} is not the one that the run started with. "
                "Give every machine the same file, and run again."
            )

    def load(self) -> Recognise:
        return moonshine.recognise if self == BUNDLED else _import(self)


# Raise the version when the same audio gives another hypothesis.
BUNDLED = Recogniser(MOONSHINE, "tiny-en", version="1")


def transcribe(samples: np.ndarray, sample_rate: int, recogniser: Recogniser = BUNDLED) -> str:
    """What the recogniser hears in one channel."""
    return transcribe_stream(lambda start, stop: samples[start:stop], len(samples), sample_rate, recogniser)


def transcribe_stream(read: MonoReader, length: int, sample_rate: int, recogniser: Recogniser) -> str:
    recognise, heard = recogniser.load(), []
    for utterance in _utterances(read, length, sample_rate):
        samples = at_network_rate(utterance, sample_rate)
        try:
            text = recognise(samples, NETWORK_RATE)
        except (Exception, SystemExit) as error:
            raise InputError(f"It raised {type(error).__name__}: {error}") from None
        if not isinstance(text, str):
            raise InputError(f"It returned {type(text).__name__}. Make it return the words as a str.")
        heard += text.split()
    return " ".join(heard)


def _utterances(read: MonoReader, length: int, sample_rate: int) -> Iterator[np.ndarray]:
    """A long recording is cut at the quietest moment in the later part of each stretch."""
    longest, pause = LONGEST_UTTERANCE_S * sample_rate, round(_PAUSE_S * sample_rate)
    start = 0
    while length - start > longest:
        stretch = read(start, start + longest)
        first, last = longest // 3, min(longest, length - start - longest // 4)
        # Differences, so that rumble does not hide the pauses.
        energy = np.cumsum(np.square(np.diff(stretch[first:last].astype(np.float64))))
        cut = first + int(np.argmin(energy[pause:] - energy[:-pause])) + pause // 2
        yield stretch[:cut]
        start += cut
    yield read(start, length)


def _version(module: str, folder: str) -> str:
    if folder:
        path = Path(folder, *module.split("."))
        candidates = [path / "__init__.py", path.with_suffix(".py")]
    else:
        try:
            spec = find_spec(module)
        except (Exception, SystemExit) as error:  # it imports the packages above the module
            raise _not_importable(module, error) from None
        candidates = [Path(spec.origin)] if spec and spec.origin else []
    for file in candidates:
        if file.is_file():
            return hashlib.sha256(file.read_bytes()).hexdigest()[:16]
    raise InputError(
        f"The recogniser's module {module!r} was not found in {folder or os.getcwd()}"
        f"{'' if folder else ' or among the installed packages'}. Check the name given to --asr."
    )


@functools.cache
def _import(wanted: Recogniser) -> Recognise:
    wanted.check()
    # A cluster's worker outlives a run, and may hold the module as it was before an edit.
    origin = wanted.folder, wanted.version
    if _imported.get(wanted.module, origin) != origin:
        sys.modules.pop(wanted.module, None)
    if wanted.folder:
        sys.path.insert(0, wanted.folder)
    try:
        importlib.invalidate_caches()
        module = importlib.import_module(wanted.module)
    except (Exception, SystemExit) as error:
        raise _not_importable(wanted.module, error) from None
    finally:
        if wanted.folder:  # it stays, behind the installed packages, for the module's later imports
            sys.path.remove(wanted.folder)
            sys.path.append(wanted.folder)
    if wanted.folder and not Path(module.__file__ or "").is_relative_to(wanted.folder):
        raise InputError(f"The recogniser's module has the name of another, {module.__file__}. Rename it.")
    _imported[wanted.module] = origin
    if not callable(function := getattr(module, wanted.function, None)):
        raise InputError(
            f"The module {wanted.module!r} has no function {wanted.function!r}. "
            f"Define {wanted.function}(samples, sample_rate), which returns the words as a str."
        )
    return function


def _not_importable(module: str, error: BaseException) -> InputError:
    cause = describe(error) if isinstance(error, Exception) else "it exits"
    return InputError(f"The recogniser's module {module!r} cannot be imported: {cause}")
