"""The steps that each method takes on a chunk of a meeting."""

from collections.abc import Callable
from dataclasses import replace

from rcscme.algorithms.stft import Spectrogram, compute_stft
from rcscme.algorithms.wpe import FRAMES, affordable_taps, without_wpe, wpe
from rcscme.chain import paper_chain
from rcscme.errors import InputError
from rcscme.meetings.each_turn import on_each_turn
from rcscme.meetings.masks import Masks, masks_by_turn, read_labels
from rcscme.settings import Settings
from rcscme.steps import Method, Step, keyed

REGRESSORS = 48  # of WPE: taps times channels
# The floor of WPE's variance is a share of the mean power; a high one keeps the noise in pauses from ruling
# the fit. Iterations before the last only weight the frames, so a share of the taps is enough for them.
OUR_WPE = {"floor": 0.2, "early_taps": 0.5}


def build_for_turns(method: Method, settings: Settings) -> Step:
    """Build the last step on a `Chunk`, which gives its `TurnAudio`."""
    if settings.scm.target is not None:
        raise InputError(
            "scm.target names one output, but the talkers' turns say who is wanted. Leave it out."
        )
    return method.turns(settings) if method.turns else build_on_each_turn(method, settings)


def build_on_each_turn(method: Method, settings: Settings) -> Step:
    """Mask the other talkers out of each turn, and take the method's steps for one talker on what is left."""
    last = method.build(settings.updated({"wpe.enabled": False}))
    if len(last.inputs) != 2:
        raise InputError(f"{method.name} cannot take turns: end it with last_step, or give it `turns`.")
    return on_each_turn(last.inputs[1], masking_steps(settings), settings.audio)


def masking_steps(
    settings: Settings, fit: Callable[..., Masks] = masks_by_turn, variant: dict[str, float] = OUR_WPE
) -> tuple[Step, Step, Step, Step]:
    """The steps that give a chunk's `Signal`, `Spectrogram`, `Labels` and `Masks`."""
    inputs = (*front_end(settings, variant), Step("labels", "stft", read_labels, bulky=True))
    return *inputs, Step("em", "em", fit, inputs, {"iterations": settings.turns.iterations}, bulky=True)


def front_end(settings: Settings, variant: dict[str, float] = OUR_WPE) -> tuple[Step, Step]:
    """The steps that give the `Signal` and the `Spectrogram`."""
    signal, wanted = without_wpe(paper_chain(settings).signal), settings.wpe
    stft = Step("stft", "stft", compute_stft, (signal,), {"settings": FRAMES}, bulky=True)
    reads = {
        "taps": wanted.taps,
        "delay": wanted.delay,
        "iterations": settings.turns.wpe_iterations,
        **variant,
    }
    return signal, Step("wpe", "stft", dereverberate, (stft,), reads, bulky=True) if wanted.enabled else stft


@keyed("dereverberate_stretch")
def dereverberate(
    mixture: Spectrogram, taps: int | None, delay: int, iterations: int, floor: float, early_taps: float
) -> Spectrogram:
    heard = mixture.spectrogram
    if not (taps := affordable_taps(taps, heard.shape[1], heard.shape[2], REGRESSORS)):
        return mixture
    return replace(
        mixture, spectrogram=wpe(heard, taps, delay, iterations, floor=floor, early_taps=early_taps)
    )
