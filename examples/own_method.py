"""A method of your own: rcscme run CORPUS -o OUTPUT --method own_method:HALFWAY

It averages ILRMA's output with the EM's, and shares their cached stages with the built-in methods.
"""

from typing import Any

from rcscme.chain import demixed_waveform, last_step, paper_chain, wiener_waveform
from rcscme.signals import Waveform
from rcscme.steps import Method, Step


def halfway(first: Waveform, second: Waveform) -> Waveform:
    return Waveform((first.samples + second.samples) / 2)


def build(settings: Any) -> Step:
    chain, audio = paper_chain(settings), {"audio": settings.audio}
    linear = Step("linear", "audio", demixed_waveform, (chain.stft, chain.scm), audio, bulky=True)
    wiener = Step("wiener", "audio", wiener_waveform, (chain.stft, chain.scm, chain.em), audio, bulky=True)
    return last_step(chain.signal, Step("halfway", "audio", halfway, (linear, wiener), bulky=True), settings)


HALFWAY = Method("halfway", "ILRMA and the EM in equal parts", build)
