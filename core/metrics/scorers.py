"""The scores that need no clean reference, as a run asks for them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

from rcscme.errors import InputError
from rcscme.metrics.dnsmos import DNSMOS_VERSION, check_dnsmos
from rcscme.metrics.languages import ENGLISH, assumes_english, language_code
from rcscme.metrics.recognition import BUNDLED, Recogniser
from rcscme.metrics.totals import Scored
from rcscme.metrics.wer import WORDS_VERSION

ENGLISH_ONLY = "The recogniser is Moonshine tiny, which knows English only."
ENGLISH_ASSUMED = (
    "No language was given, so transcripts in Latin script were scored by English rules, which ignore "
    'accents and words such as "um". Give --language, or a language column.'
)
NO_TRANSCRIPTS = (
    "No recording has a transcript, so there are hypotheses but no word error rate. Transcripts come from "
    "a text column, Kaldi's text file or Lhotse's supervisions."
)
_MOONSHINE_BYTES, _DNSMOS_BYTES = 200 * 2**20, 150 * 2**20


@dataclass(frozen=True)
class Scorers:
    """A recogniser, DNSMOS, both or neither."""

    recogniser: Recogniser | None = None
    dnsmos: bool = False
    language: str | None = None  # the code of --language, which overrides the corpus

    @classmethod
    def find(
        cls, asr: str | None, dnsmos: bool, asr_model: str | None = None, language: str | None = None
    ) -> "Scorers":
        """Read the flags of these names, and refuse what cannot run on this machine. Downloads nothing."""
        if dnsmos:
            check_dnsmos()
        if asr is None:
            if asr_model is not None or language is not None:
                raise InputError("--asr-model and --language are options of a recogniser. Add --asr whisper.")
            return cls(None, dnsmos)
        recogniser = Recogniser.find(asr, asr_model)
        return cls(recogniser, dnsmos, language_code(language or ""))._knowing_language()

    def fetch(self, say: Callable[[str], None]) -> "Scorers":
        """Download the recogniser's model unless it is here, and return the scorers with its revision."""
        if self.recogniser is None or self.recogniser.model is None:
            return self
        recogniser = replace(self.recogniser, model=self.recogniser.model.fetch(say))
        return replace(self, recogniser=recogniser)._knowing_language()

    def __bool__(self) -> bool:
        return self.recogniser is not None or self.dnsmos

    @property
    def memory_bytes(self) -> int:
        """What one worker needs for the models. A user's own function is not counted."""
        model = self.recogniser and self.recogniser.model
        recogniser = model.memory_bytes if model else _MOONSHINE_BYTES * (self.recogniser == BUNDLED)
        return recogniser + _DNSMOS_BYTES * self.dnsmos

    def check(self) -> None:
        """Refuse a machine that lacks what they need. Loads no model."""
        if self.dnsmos:
            check_dnsmos()
        if self.recogniser:
            self.recogniser.check()

    def depend_on(self, transcript: str | None, language: str | None = None) -> list[object]:
        """List all that decides a recording's scores, apart from its audio."""
        language = self.language or language
        words = [self.recogniser.identity, WORDS_VERSION, transcript, language] if self.recogniser else []
        return [*words, *[("dnsmos", DNSMOS_VERSION)] * self.dnsmos]

    def summary(self) -> dict[str, object]:
        """Describe the scorers, as run.json holds them."""
        model = self.recogniser and self.recogniser.model
        return {
            "asr": self.recogniser and self.recogniser.name,
            "asr_model": model and model.name,
            "asr_revision": model and model.revision,
            "language": self.language,
            "dnsmos": self.dnsmos,
        }

    def notes(self, rows: Iterable[Scored]) -> list[str]:
        """List what a reader of these rows' word error rates must know."""
        if self.recogniser is None:
            return []
        heard = transcribed = assumed = False
        for row in rows:
            heard |= row.hypothesis is not None
            transcribed |= row.text is not None
            assumed = assumed or (not row.language and row.text is not None and assumes_english(row.text))
        notes = {
            ENGLISH_ONLY: self.recogniser == BUNDLED,
            NO_TRANSCRIPTS: heard and not transcribed,
            ENGLISH_ASSUMED: assumed,
        }
        return [note for note, applies in notes.items() if applies]

    def _knowing_language(self) -> "Scorers":
        if self.recogniser == BUNDLED and self.language not in (None, ENGLISH):
            raise InputError(f"{ENGLISH_ONLY} For --language {self.language}, use --asr whisper.")
        if self.language and self.recogniser and self.recogniser.model:
            self.recogniser.model.check_language(self.language)
        return self
