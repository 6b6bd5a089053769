"""Transcribe audio of any rate and length, with Moonshine, Whisper or the user's own recogniser."""

import inspect
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rcscme.errors import InputError
from rcscme.metrics import moonshine
from rcscme.metrics.networks import NETWORK_RATE, MonoReader, at_network_rate, packaged_file, require
from rcscme.metrics.whisper import DEFAULT_MODEL, SpeechModel
from rcscme.user_code import UserObject

MOONSHINE, WHISPER = "moonshine", "whisper"
MOONSHINE_VERSION = "1"  # raise it when the same audio gives another hypothesis
LONGEST_UTTERANCE_S = 20  # a recogniser is given no more at once
_PAUSE_S = 0.2
_TEXT_PACKAGES = ("jiwer", "whisper_normalizer", "langcodes", "opencc", "unicode_rbnf")


class Hypothesis(NamedTuple):
    text: str
    language: str | None  # as given to the recogniser, or as it detected


@dataclass(frozen=True)
class Recogniser:
    """Names a recogniser. It is small enough to send to a worker, which loads it there."""

    own: UserObject | None = None  # the user's function
    model: SpeechModel | None = None  # of transformers. With neither, it is Moonshine.

    @classmethod
    def find(cls, name: str, model: str | None = None) -> "Recogniser":
        """Find `moonshine`, `whisper` or `[FOLDER/]MODULE:FUNCTION`, or refuse it. Downloads nothing."""
        if name == WHISPER:
            found = cls(model=SpeechModel.find(model or DEFAULT_MODEL))
            require("--asr", "whisper", *_TEXT_PACKAGES)
            return found
        if model is not None:
            raise InputError(f"--asr-model chooses the model of --asr whisper, and not of --asr {name}.")
        if name == MOONSHINE:
            BUNDLED.check()
            return BUNDLED
        if ":" not in name:
            raise InputError(
                f"--asr takes moonshine, whisper or MODULE:FUNCTION, such as my_asr:transcribe, not {name!r}."
            )
        own = UserObject.find(name, "recogniser")
        require("--asr", "asr", *_TEXT_PACKAGES)
        _load_function(own)
        return cls(own)

    @property
    def name(self) -> str:
        """Its name as `find` takes it, from any working directory."""
        return self.own.reference if self.own else WHISPER if self.model else MOONSHINE

    @property
    def identity(self) -> tuple[str, ...]:
        """What its hypotheses are cached under."""
        if self.own:
            return self.own.module, self.own.name, self.own.version
        return (WHISPER, *self.model.identity) if self.model else (MOONSHINE, "tiny-en", MOONSHINE_VERSION)

    def check(self) -> None:
        """Refuse a machine that lacks its packages or model, or has another version of its module."""
        require("--asr", "asr", *_TEXT_PACKAGES)
        if self.own:
            self.own.source()
        elif self.model:
            self.model.check()
        else:
            require("--asr moonshine", "asr", "onnxruntime", moonshine.PACKAGE)
            for file in moonshine.FILES:
                packaged_file(moonshine.PACKAGE, file)

    @property
    def takes_language(self) -> bool:
        """Whether its hypotheses depend on the language that it is told."""
        return bool(self.model or (self.own and _language_parameter(self.own)))

    def recognise(self, samples: np.ndarray, language: str | None) -> Hypothesis:
        """Transcribe one utterance at 16 kHz."""
        if self.model:
            return Hypothesis(*self.model.recognise(samples, language))
        if self.own is None:
            return Hypothesis(moonshine.recognise(samples), language)
        function, parameter = _load_function(self.own), _language_parameter(self.own)
        # The function's own default stands where the language is unknown.
        is_told = parameter is not None and (language is not None or parameter.default is parameter.empty)
        try:
            text = function(samples, NETWORK_RATE, **({"language": language} if is_told else {}))
        except (Exception, SystemExit) as error:
            raise InputError(f"It raised {type(error).__name__}: {error}") from None
        if not isinstance(text, str):
            raise InputError(f"It returned {type(text).__name__}. Make it return the words as a str.")
        return Hypothesis(text, language)


BUNDLED = Recogniser()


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


def _load_function(own: UserObject) -> Callable[..., object]:
    if not callable(function := own.load()):
        raise InputError(
            f"The module {own.module!r} has no function {own.name!r}. "
            f"Define {own.name}(samples, sample_rate), which returns the words as a str."
        )
    return function


def _language_parameter(own: UserObject) -> inspect.Parameter | None:
    function = _load_function(own)
    try:
        return inspect.signature(function).parameters.get("language")
    except ValueError:  # a compiled function may have no signature
        return None
