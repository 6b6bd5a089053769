"""rcscme-plus: the paper's chain at several resolutions, then guided second passes."""

import dataclasses

import numpy as np

from rcscme.chain import last_step, paper_chain, wiener_waveform
from rcscme.plus.refine import refine, restore
from rcscme.settings import Settings
from rcscme.settings.paper import StftSettings
from rcscme.signals import Waveform
from rcscme.steps import Method, Step


def average(*estimates: Waveform) -> Waveform:
    return Waveform(np.mean([estimate.samples for estimate in estimates], 0, dtype=np.float32))


def build(settings: Settings) -> Step:
    audio = {"audio": settings.audio}
    first = paper_chain(settings)
    chains = [first]
    if settings.resolutions.enabled:
        for window, shift in ((128, 32), (256, 64)):
            longer = dataclasses.replace(settings, stft=StftSettings(window, shift, "hann"))
            chains.append(paper_chain(longer, first.signal, f"-{window}"))
    estimates = tuple(
        Step(f"wiener-{index}", "audio", wiener_waveform, (c.stft, c.scm, c.em), audio, bulky=True)
        for index, c in enumerate(chains)
    )
    estimate = Step("average", "audio", average, estimates, bulky=True)
    if settings.refine.enabled:
        inputs = (chains[-1].stft, estimate)
        estimate = Step("refine", "audio", refine, inputs, {"em": settings.em, **audio}, bulky=True)
    if settings.restore.enabled:
        estimate = Step("restore", "audio", restore, (first.signal, estimate), audio, bulky=True)
    return last_step(first.signal, estimate, settings)


METHODS = (
    Method(
        "rcscme-plus",
        "The paper's method at several resolutions, refined by its own estimate",
        build,
        {"scm.rule": "sparsity"},
    ),
)
