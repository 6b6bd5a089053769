"""The scores that need no clean reference, as a run asks for them."""

from dataclasses import dataclass

from rcscme.metrics.dnsmos import DNSMOS_VERSION, check_dnsmos
from rcscme.metrics.recognition import Recogniser
from rcscme.metrics.wer import WORDS_VERSION


@dataclass(frozen=True)
class Scorers:
    recogniser: Recogniser | None = None
    dnsmos: bool = False

    @classmethod
    def find(cls, asr: str | None, dnsmos: bool) -> "Scorers":
        """From --asr and --dnsmos. Refuses what cannot run on this machine."""
        if dnsmos:
            check_dnsmos()
        return cls(None if asr is None else Recogniser.find(asr), dnsmos)

    def __bool__(self) -> bool:
        return self.recogniser is not None or self.dnsmos

    def check(self) -> None:
        """Refuse a machine that lacks what they need. Loads no model."""
        if self.dnsmos:
            check_dnsmos()
        if self.recogniser:
            self.recogniser.check()

    def depend_on(self, transcript: str | None) -> list[object]:
        """All that decides a recording's scores, apart from its audio. Empty where there is no judge."""
        words = [self.recogniser.identity, WORDS_VERSION, transcript] if self.recogniser else []
        return [*words, *[("dnsmos", DNSMOS_VERSION)] * self.dnsmos]
