"""rcscme-plus: the paper's chain at several windows, then passes that its estimate guides."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from rcscme.chain import Chain, demixed_waveform, paper_chain, wiener_waveform
from rcscme.methods.defence import defended
from rcscme.methods.following import with_following
from rcscme.methods.guided import build_guided
from rcscme.methods.plus.filters import dry, gate, mvdr_beamform, postfilter, restore
from rcscme.methods.plus.resolutions import average, follow
from rcscme.settings import Settings, StftSettings
from rcscme.signals import Waveform
from rcscme.steps import Method, Step

FOLLOWING_GAIN_FLOOR = 0.1


def build(settings: Settings) -> Step:
    first = paper_chain(settings)
    signal = first.signal

    def step(name: str, run: Callable[..., Waveform], *inputs: Step, **own: Any) -> Step:
        return Step(name, "audio", run, inputs, {"audio": settings.audio, **own}, bulky=True)

    estimate = mean_estimate(first, further_windows(settings))
    if settings.gate.enabled:
        estimate = step("gate", gate, signal, estimate, lowest_hz=settings.gate.lowest_hz)
    if settings.refine.enabled:
        guide = step("guide", restore, signal, estimate) if settings.restore.enabled else estimate
        beamformed = step("beam", mvdr_beamform, signal, guide, window_ms=settings.refine.window_ms)
        estimate = step("refine", postfilter, signal, beamformed, guide)
    estimate = with_following(signal, estimate, settings, FOLLOWING_GAIN_FLOOR)
    name, run = ("restore", restore) if settings.restore.enabled else ("dry", dry)
    return defended(signal, step(name, run, signal, estimate), settings)


def _followers(first: Chain, others: Mapping[str, Settings]) -> dict[str, Chain]:
    """Build a chain for each of the other settings, by its steps' suffix. Each takes the first's talker."""
    audio = first.settings.audio
    at_reference = {"audio": replace(audio, all_channels=False)}
    leader = Step("leader", "scm", demixed_waveform, (first.stft, first.scm), at_reference, bulky=True)
    choice = {"reference_channel": audio.reference_channel}
    chains = {}
    for suffix, settings in others.items():
        chain = paper_chain(settings, first.signal, suffix)
        stft = first.stft if settings.stft == first.settings.stft else chain.stft
        ilrma = replace(chain.ilrma, inputs=(stft,))
        scm = Step(chain.scm.name, "scm", follow, (stft, ilrma, leader), choice)
        chains[suffix] = replace(
            chain, stft=stft, ilrma=ilrma, scm=scm, em=replace(chain.em, inputs=(stft, scm))
        )
    return chains


def further_windows(settings: Settings) -> dict[str, Settings]:
    """List the settings of a chain at each window of `resolutions`, by the suffix of its steps."""
    windows_ms = settings.resolutions.windows_ms if settings.resolutions.enabled else ()
    return {f"-{ms:g}ms": replace(settings, stft=StftSettings(ms, ms / 4, "hann")) for ms in windows_ms}


def mean_estimate(first: Chain, others: Mapping[str, Settings]) -> Step:
    """Average the Wiener estimates of the first chain and of those that follow it."""
    chains, reads = {"": first} | _followers(first, others), {"audio": first.settings.audio}
    estimates = [
        Step(f"wiener{suffix}", "audio", wiener_waveform, (c.stft, c.scm, c.em), reads, bulky=True)
        for suffix, c in chains.items()
    ]
    return Step("average", "audio", average, tuple(estimates), bulky=True)


METHODS = (
    Method(
        "rcscme-plus",
        "The paper's method at several windows, refined by its own estimate",
        build,
        {"scm.rule": "sparsity"},
        turns=build_guided,
    ),
)
