"""Get back a talker who changed position within a block.

A block has one steering vector, so it keeps the talker at one position and removes them at the other.
That leaves a pause in the output, so each long pause is enhanced again by itself.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rcscme.blocks.joining import cross_fade
from rcscme.channels.dropouts import runs
from rcscme.metrics.blind import NO_TALKER_BELOW
from rcscme.signals import DEFENCE_NOTES, Enhanced

STEP_SECONDS = 0.25
SMOOTHING_STEPS = 5
SHORTEST_PAUSE_SECONDS = 2.0
# The mean and the highest power within a pause, relative to the block's loud seconds.
PAUSE_MEAN, PAUSE_PEAK = 0.18, 0.33
# A second try is taken if it is this much stronger, and its talker is at least doubtful: a wrong guess
# lets some noise through, where a missed one loses words.
FOUND_POWER = 3.0
FOUND_CONFIDENCE = 0.6 * NO_TALKER_BELOW
REPLACED = (
    "a pause in the output held speech from another place and was enhanced again and replaced: "
    "the talker may have moved, or another spoke (--rttm tells talkers apart)"
)


def recover_talker(block: Enhanced, start: int, enhance_span: Callable[[slice], Enhanced]) -> Enhanced:
    """Put back any talker who is found in the pauses of the block that begins at sample `start`."""
    step = round(STEP_SECONDS * block.sample_rate)
    samples, notes = block.samples.copy(), block.notes
    for pause in find_pauses(block):
        again = enhance_span(slice(start + pause.start, start + pause.stop))
        held = samples[pause]
        if (
            again.confidence < FOUND_CONFIDENCE
            or again.reference_channel != block.reference_channel
            or _energy(again.samples[step:-step]) < FOUND_POWER * _energy(held[step:-step])
        ):
            continue
        found = again.samples.copy()
        if pause.start > 0:
            found[:step] = cross_fade(held[:step], found[:step])
        if pause.stop < len(samples):
            found[-step:] = cross_fade(found[-step:], held[-step:])
        defended = (note for note in again.notes if note.startswith(DEFENCE_NOTES))
        samples[pause], notes = found, tuple(dict.fromkeys([*notes, REPLACED, *defended]))
    return replace(block, samples=samples, notes=notes)


def find_pauses(block: Enhanced) -> list[slice]:
    """Find the long quiet spans of a block's output, which `recover_talker` enhances again."""
    if block.obstacle:
        return []
    output, step = block.samples[:, block.reference_column], round(STEP_SECONDS * block.sample_rate)
    steps = len(output) // step
    power = np.square(output[: steps * step], dtype=np.float64).reshape(steps, step).mean(1)
    power = np.convolve(
        np.pad(power, SMOOTHING_STEPS // 2, mode="reflect"), np.ones(SMOOTHING_STEPS), "valid"
    )
    loud = np.quantile(power, 0.9)
    quiet = runs(power < PAUSE_PEAK * loud, SHORTEST_PAUSE_SECONDS / STEP_SECONDS)
    # One more step at each end makes room for the fades.
    return [
        slice(max(first - 1, 0) * step, (last + 1) * step if last + 1 < steps else len(output))
        for first, last in quiet.tolist()
        if power[first:last].mean() < PAUSE_MEAN * loud
    ]


def _energy(samples: np.ndarray) -> float:
    return float(np.square(samples, dtype=np.float64).sum())
