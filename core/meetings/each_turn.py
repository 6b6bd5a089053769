"""Run a method for one talker on each turn of a chunk, with the other talkers masked out.

Each of the method's steps becomes one step on the chunk, whose result holds that of every turn. So the turns
have the method's stages, and a change to the EM leaves their ILRMA in the cache.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from rcscme.algorithms.stft import Spectrogram
from rcscme.meetings.masks import Labels, Masks
from rcscme.meetings.turn_audio import Excerpt, TurnAudio, excerpts, turn_audio
from rcscme.settings import AudioSettings
from rcscme.signals import Signal, Waveform
from rcscme.steps import Recipe, Step, in_order, keyed, recipe_key, step_result

PREFIX = "turn-"  # of a step whose name one of the chunk's own steps has too
_LEAST_MASK = 0.1  # of what the other talkers leave, so that the channels keep their full rank


@step_result
class EachTurn:
    """A step's result for each piece of the chunk. It is None for a piece that holds no sound."""

    results: tuple[Any, ...]


def inner_step(step: Step) -> Step | None:
    """Give the method's own step, if this one runs it on each turn."""
    inner = step.settings.get("inner")
    return inner.last if isinstance(inner, Recipe) else None


def on_each_turn(estimate: Step, masking: tuple[Step, ...], audio: AudioSettings) -> Step:
    """Build the last step on a chunk, given the step that makes one talker's `Waveform`."""
    # The method's STFT needs the masks, so they belong to that stage here.
    masking = (*masking[:-1], replace(masking[-1], stage="stft"))
    taken, lifted = {"audio", *(step.name for step in in_order(*masking))}, dict[Step, Step]()
    for step in in_order(estimate):
        name, reads = PREFIX * (step.name in taken) + step.name, {"inner": Recipe.of(step)}
        if step.inputs:
            inputs = tuple(lifted[earlier] for earlier in step.inputs)
            lifted[step] = replace(step, name=name, run=run_on_each, inputs=inputs, settings=reads)
        else:
            lifted[step] = Step(name, "stft", mask_others, masking, reads, bulky=True)
    signals = next(iter(lifted.values()))
    # Released caches hold this result under the key of one step that did all the work.
    whole = Step("audio", "audio", join_turns, masking, {"audio": audio, "method": recipe_key(estimate)})
    inputs = (*masking, signals, lifted[estimate])
    return Step("audio", "audio", join_turns, inputs, {"audio": audio}, slow=True, same_as=whole)


@keyed("mask_others")
def mask_others(
    signal: Signal, mixture: Spectrogram, labels: Labels, masks: Masks, inner: Recipe
) -> EachTurn:
    """Give each turn a `Signal` at unit power. Its `gain` restores the level of the chunk's."""

    def alone(excerpt: Excerpt) -> Signal:
        kept = np.maximum(excerpt.masks[excerpt.talker] + excerpt.masks[-1], _LEAST_MASK)
        samples = excerpt.samples(excerpt.spectra * kept[:, None])
        level = np.float32(np.sqrt(np.square(samples, dtype=float).mean()) + 1e-20)
        segment = (excerpt.turn.start * mixture.shift, excerpt.turn.stop * mixture.shift)
        masked = replace(signal, samples=samples / level, gain=float(level), silences=(), segment=segment)
        if not excerpt.row:
            return masked
        # A method's reference is the first channel unless the user names one, so the talker's own goes there.
        order = np.roll(np.arange(len(samples)), -excerpt.row)
        trims = tuple(signal.trims[row] for row in order) if signal.trims else ()
        return replace(masked, samples=masked.samples[order], channel=signal.channel[order], trims=trims)

    found = excerpts(signal, mixture, labels, masks, AudioSettings())
    return EachTurn(tuple(excerpt and alone(excerpt) for _, excerpt in found))


@keyed("run_on_each_turn")
def run_on_each(*inputs: EachTurn, inner: Recipe) -> EachTurn:
    step, by_turn = inner.last, zip(*(each.results for each in inputs), strict=True)
    return EachTurn(tuple(given[0] and step.run(*given, **step.settings) for given in by_turn))


@keyed("method_on_turns")
def join_turns(
    signal: Signal,
    mixture: Spectrogram,
    labels: Labels,
    masks: Masks,
    signals: EachTurn,
    estimates: EachTurn,
    audio: AudioSettings,
) -> TurnAudio:
    pairs = zip(signals.results, estimates.results, strict=True)

    def waveform(alone: Signal, estimate: Waveform) -> np.ndarray:
        moved = signal.channel.tolist().index(alone.channel[0])
        return np.roll(estimate.samples, moved, axis=0) * np.float32(alone.gain)

    waveforms = (waveform(alone, estimate) for alone, estimate in pairs if alone)
    return turn_audio(signal, mixture, labels, masks, audio, lambda _: next(waveforms))
