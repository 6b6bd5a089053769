"""The steps that each method takes on a chunk of a meeting."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rcscme.algorithms.stft import Spectrogram, compute_stft
from rcscme.algorithms.wpe import FRAMES, affordable_taps, without_wpe
from rcscme.chain import paper_chain
from rcscme.errors import InputError
from rcscme.kernels.wpe import subtract_prediction
from rcscme.meetings.masks import Masks, masks_by_turn, read_labels
from rcscme.meetings.turn_audio import Recipe, method_on_turns
from rcscme.settings import Settings
from rcscme.steps import Method, Step, keyed

REGRESSORS = 48  # of WPE: taps times channels
# The floor of WPE's variance is a share of the mean power; a high one keeps the noise in pauses from ruling
# the fit. Iterations before the last only weight the frames, so a share of the taps is enough for them.
OUR_WPE = {"floor": 0.2, "early_taps": 0.5}


def build_for_turns(method: Method, settings: Settings) -> Step:
    """The last step on a `Chunk`, which gives its `TurnAudio`."""
    if settings.scm.target is not None:
        raise InputError(
            "scm.target names one output, but the talkers' turns say who is wanted. Leave it out."
        )
    if method.turns:
        return method.turns(settings)
    _, estimate = method.build(settings.updated({"wpe.enabled": False})).inputs
    reads = {"audio": settings.audio, "method": Recipe.of(estimate)}
    return Step("audio", "audio", method_on_turns, masking_steps(settings), reads, slow=True)


def masking_steps(
    settings: Settings, fit: Callable[..., Masks] = masks_by_turn, wpe: dict[str, float] = OUR_WPE
) -> tuple[Step, Step, Step, Step]:
    """The steps that give a chunk's `Signal`, `Spectrogram`, `Labels` and `Masks`."""
    inputs = (*front_end(settings, wpe), Step("labels", "stft", read_labels, bulky=True))
    return *inputs, Step("em", "em", fit, inputs, {"iterations": settings.turns.iterations}, bulky=True)


def front_end(settings: Settings, variant: dict[str, float] = OUR_WPE) -> tuple[Step, Step]:
    """The steps that give the `Signal` and the `Spectrogram`."""
    signal, wpe = without_wpe(paper_chain(settings).signal), settings.wpe
    stft = Step("stft", "stft", compute_stft, (signal,), {"settings": FRAMES}, bulky=True)
    reads = {
        "taps": wpe.taps,
        "delay": wpe.delay,
        "iterations": settings.turns.wpe_iterations,
        **variant,
    }
    return signal, Step("wpe", "stft", dereverberate, (stft,), reads, bulky=True) if wpe.enabled else stft


@keyed("dereverberate_stretch")
def dereverberate(
    mixture: Spectrogram, taps: int | None, delay: int, iterations: int, floor: float, early_taps: float
) -> Spectrogram:
    heard = dry = mixture.spectrogram
    if not (taps := affordable_taps(taps, heard.shape[1], heard.shape[2], REGRESSORS)):
        return mixture
    for used in [math.ceil(early_taps * taps)] * (iterations - 1) + [taps]:
        parts = dry.view(np.float32)
        power = np.einsum("fmj,fmj->fj", parts, parts)
        power = power[:, ::2] + power[:, 1::2]
        weights = 1 / (power + floor * power.mean(1, keepdims=True) + 1e-20)
        dry = subtract_prediction(heard, weights, used, delay)
    return replace(mixture, spectrogram=dry)
