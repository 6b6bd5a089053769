"""Transcribe audio of any rate and length, with Moonshine, Whisper or the user's own recogniser."""

import functools
import hashlib
import importlib
import inspect
import os
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rcscme.errors import InputError, describe
from rcscme.metrics import moonshine
from rcscme.metrics.networks import NETWORK_RATE, MonoReader, at_network_rate, packaged_file, require
from rcscme.metrics.whisper import DEFAULT_MODEL, SpeechModel

MOONSHINE, WHISPER = "moonshine", "whisper"
LONGEST_UTTERANCE_S = 20  # a recogniser is given no more at once
_PAUSE_S = 0.2
_TEXT_PACKAGES = ("jiwer", "whisper_normalizer", "langcodes", "opencc", "unicode_rbnf")

_imported: dict[str, tuple[str, str]] = {}  # the folder and version of each user's module in this process


class Hypothesis(NamedTuple):
    text: str
    language: str | None  # as given to the recogniser, or as it detected


@dataclass(frozen=True)
class Recogniser:
    """Names a recogniser. It is small enough to send to a worker, which loads it there."""

    module: str
    function: str
    folder: str = ""  # that holds the module, if it is not installed
    version: str = ""  # a hash of the module's file
    model: SpeechModel | None = None  # of transformers

    @classmethod
    def find(cls, name: str, model: str | None = None) -> "Recogniser":
        """Find `moonshine`, `whisper` or `[FOLDER/]MODULE:FUNCTION`, or refuse it. Downloads nothing."""
        if name == WHISPER:
            found = cls(WHISPER, "", model=SpeechModel.find(model or DEFAULT_MODEL))
            require("--asr", "whisper", *_TEXT_PACKAGES)
            return found
        if model is not None:
            raise InputError(f"--asr-model chooses the model of --asr whisper, and not of --asr {name}.")
        if name == MOONSHINE:
            BUNDLED.check()
            return BUNDLED
        place, _, function = name.rpartition(":")
        folder, module = os.path.split(place.removesuffix(".py"))
        if not module or module.startswith(".") or not function.isidentifier():
            raise InputError(
                f"--asr takes moonshine, whisper or MODULE:FUNCTION, such as my_asr:transcribe, not {name!r}."
            )
        path = Path(folder, *module.split("."))
        is_local = folder or path.with_suffix(".py").is_file() or (path / "__init__.py").is_file()
        folder = os.path.abspath(folder) if is_local else ""
        found = cls(module, function, folder, _version(module, folder))
        _import(found)
        return found

    @property
    def name(self) -> str:
        """Its name as `find` takes it, from any working directory."""
        if self.model or self == BUNDLED:
            return self.module
        return f"{os.path.join(self.folder, self.module)}:{self.function}"

    @property
    def identity(self) -> tuple[str, ...]:
        """What its hypotheses are cached under."""
        return (WHISPER, *self.model.identity) if self.model else (self.module, self.function, self.version)

    def check(self) -> None:
        """Refuse a machine that lacks its packages or has another version of its module."""
        require("--asr", "asr", *_TEXT_PACKAGES)
        if self.model:
            self.model.check()
        elif self == BUNDLED:
            require("--asr moonshine", "asr", "onnxruntime", moonshine.PACKAGE)
            for file in moonshine.FILES:
                packaged_file(moonshine.PACKAGE, file)
        elif _version(self.module, self.folder) != self.version:
            raise InputError(
                f"The recogniser's module {self.module!r} is not the one that the run started with. "
                "Give every machine the same file, and run again."
            )

    @property
    def takes_language(self) -> bool:
        """Whether its hypotheses depend on the language that it is told."""
        return self.model is not None or (self != BUNDLED and _language_parameter(self) is not None)

    def recognise(self, samples: np.ndarray, language: str | None) -> Hypothesis:
        """Transcribe one utterance at 16 kHz."""
        if self.model:
            return Hypothesis(*self.model.recognise(samples, language))
        if self == BUNDLED:
            return Hypothesis(moonshine.recognise(samples), language)
        function, parameter = _import(self), _language_parameter(self)
        # The function's own default stands where the language is unknown.
        is_told = parameter is not None and (language is not None or parameter.default is parameter.empty)
        try:
            text = function(samples, NETWORK_RATE, **({"language": language} if is_told else {}))
        except (Exception, SystemExit) as error:
            raise InputError(f"It raised {type(error).__name__}: {error}") from None
        if not isinstance(text, str):
            raise InputError(f"It returned {type(text).__name__}. Make it return the words as a str.")
        return Hypothesis(text, language)


# Raise the version when the same audio gives another hypothesis.
BUNDLED = Recogniser(MOONSHINE, "tiny-en", version="1")


def transcribe(
    samples: np.ndarray, sample_rate: int, recogniser: Recogniser = BUNDLED, language: str | None = None
) -> str:
    """Return what the recogniser hears in one channel."""
    return transcribe_stream(
        lambda at, to: samples[at:to], len(samples), sample_rate, recogniser, language
    ).text


def transcribe_stream(
    read: MonoReader, length: int, sample_rate: int, recogniser: Recogniser, language: str | None = None
) -> Hypothesis:
    """Transcribe audio of any length. A detected language is the one in which most was heard."""
    words: list[str] = []
    languages = Counter[str | None]()
    for utterance in _utterances(read, length, sample_rate):
        heard = recogniser.recognise(at_network_rate(utterance, sample_rate), language)
        words += heard.text.split()
        languages[heard.language] += len(heard.text)
    return Hypothesis(" ".join(words), languages.most_common(1)[0][0])


def _utterances(read: MonoReader, length: int, sample_rate: int) -> Iterator[np.ndarray]:
    """Cut a long recording at the quietest moment in the later part of each window."""
    longest, pause = LONGEST_UTTERANCE_S * sample_rate, round(_PAUSE_S * sample_rate)
    start = 0
    while length - start > longest:
        window = read(start, start + longest)
        first, last = longest // 3, min(longest, length - start - longest // 4)
        # Differences, so that rumble does not hide the pauses.
        energy = np.cumsum(np.square(np.diff(window[first:last].astype(np.float64))))
        cut = first + int(np.argmin(energy[pause:] - energy[:-pause])) + pause // 2
        yield window[:cut]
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
def _import(wanted: Recogniser) -> Callable[..., object]:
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


def _language_parameter(recogniser: Recogniser) -> inspect.Parameter | None:
    function = _import(recogniser)
    try:
        return inspect.signature(function).parameters.get("language")
    except ValueError:  # a compiled function may have no signature
        return None


def _not_importable(module: str, error: BaseException) -> InputError:
    cause = describe(error) if isinstance(error, Exception) else "it exits"
    return InputError(f"The recogniser's module {module!r} cannot be imported: {cause}")
