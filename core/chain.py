"""The paper's steps, and the methods made of them alone."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rcscme.algorithms.em import Variances, estimate_variances, trace_variances, wiener_filter
from rcscme.algorithms.ilrma import separate
from rcscme.algorithms.scm import SpatialModel, estimate_scm
from rcscme.algorithms.stft import Spectrogram, compute_stft
from rcscme.algorithms.wpe import with_wpe, without_wpe
from rcscme.channels.prepare import prepare
from rcscme.finish import finish
from rcscme.kernels.matrices import multiply
from rcscme.settings import AudioSettings, Settings
from rcscme.signals import Waveform, output_rows
from rcscme.steps import Method, Step, keyed

__all__ = ["demixed_waveform", "last_step", "paper_chain", "wiener_waveform"]


@dataclass(frozen=True)
class Chain:
    """The paper's steps at one resolution. A method runs only those that its last step needs."""

    signal: Step
    stft: Step
    ilrma: Step
    scm: Step
    em: Step
    settings: Settings

    def ending(self, name: str, run: Callable[..., Waveform], inputs: tuple[Step, ...], **own: Any) -> Step:
        """End a method with one more step, whose function `run` gives its `Waveform`."""
        estimate = Step(name, "audio", run, inputs, {"audio": self.settings.audio, **own}, bulky=True)
        return last_step(self.signal, estimate, self.settings)


def paper_chain(settings: Settings, signal: Step | None = None, suffix: str = "") -> Chain:
    """Describe the paper's steps, from the checked channels to the EM. Nothing is computed yet.

    A second chain within one method shares the first one's `signal`, and adds a suffix to its names.

    >>> chain = paper_chain(Settings())
    >>> [step.name for step in chain.em.inputs]
    ['stft', 'scm']
    """
    signal = signal or with_wpe(
        Step("signal", "stft", prepare, (), {"settings": settings.input}, bulky=True), settings.wpe
    )
    stft = Step(f"stft{suffix}", "stft", compute_stft, (signal,), {"settings": settings.stft}, bulky=True)
    # A step's settings enter its cache key, so `trace` is left out unless it is on.
    demixing = {"settings": settings.ilrma, **({"trace": True} if settings.trace.enabled else {})}
    ilrma = Step(f"ilrma{suffix}", "ilrma", separate, (stft,), demixing, slow=True)
    choice = {"settings": settings.scm, "reference_channel": settings.audio.reference_channel}
    scm = Step(f"scm{suffix}", "scm", estimate_scm, (stft, ilrma), choice)
    run_em = trace_variances if settings.trace.enabled else estimate_variances
    em = Step(f"em{suffix}", "em", run_em, (stft, scm), {"settings": settings.em})
    return Chain(signal, stft, ilrma, scm, em, settings)


def last_step(signal: Step, estimate: Step, settings: Settings) -> Step:
    """End a method, given the step that makes its `Waveform`.

    This last step puts back what `signal` took out, such as the input's level and its digital silence.

    >>> settings = Settings()
    >>> chain = paper_chain(settings)
    >>> linear = Step("linear", "audio", demixed_waveform, (chain.stft, chain.scm), {"audio": settings.audio})
    >>> [step.name for step in last_step(chain.signal, linear, settings).inputs]
    ['signal', 'linear']
    """
    return Step("audio", "audio", finish, (without_wpe(signal), estimate), {"audio": settings.audio})


def image_waveform(
    mixture: Spectrogram, model: SpatialModel, dry: np.ndarray, audio: AudioSettings
) -> Waveform:
    """Project a (frequency, frame) spectrum of the talker back to the microphones, as a waveform."""
    steering = model.steering[:, output_rows(mixture.channel, audio), None].astype(dry.dtype)
    return Waveform(mixture.waveform(steering * dry[:, None]))


@keyed("wiener_waveform")
def wiener_waveform(
    mixture: Spectrogram, model: SpatialModel, variances: Variances, audio: AudioSettings
) -> Waveform:
    """Apply the paper's Wiener filter. As a step, it follows a chain's `stft`, `scm` and `em`.

    >>> from rcscme.signals import Block
    >>> from rcscme.steps import run_steps
    >>> chain = paper_chain(Settings())
    >>> last = chain.ending("wiener", wiener_waveform, (chain.stft, chain.scm, chain.em))
    >>> audio = np.random.default_rng(0).laplace(size=(8000, 2))
    >>> run_steps(last, Block(audio, 16000)).samples.shape
    (8000, 1)
    """
    return image_waveform(mixture, model, wiener_filter(mixture.spectrogram, model, variances), audio)


@keyed("demixed_waveform")
def demixed_waveform(mixture: Spectrogram, model: SpatialModel, audio: AudioSettings) -> Waveform:
    """Return ILRMA's own output for the talker. As a step, it follows a chain's `stft` and `scm`."""
    output = multiply(model.demixing[:, model.target, None], mixture.spectrogram)
    return image_waveform(mixture, model, output[:, 0], audio)


def build_rcscme(settings: Settings) -> Step:
    chain = paper_chain(settings)
    return chain.ending("wiener", wiener_waveform, (chain.stft, chain.scm, chain.em))


def build_demixing_only(settings: Settings) -> Step:
    chain = paper_chain(settings)
    return chain.ending("demixed", demixed_waveform, (chain.stft, chain.scm))


METHODS = (
    Method("rcscme", "The paper's method: the EM learns the missing basis", build_rcscme),
    Method(
        "rcscme-conventional",
        "The earlier method: the missing basis keeps its direction",
        build_rcscme,
        {"em.basis": "fixed", "em.alpha": 2.5},
    ),
    Method("ilrma", "ILRMA's output for the talker, with no EM", build_demixing_only),
)
