"""Cut a long recording into overlapping blocks, and join the results.

Blocks are enhanced independently, so that they can be cached and resumed. All that links them is here.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rcscme.channels.dropouts import runs
from rcscme.channels.limits import MIN_SECONDS
from rcscme.errors import InputError
from rcscme.metrics.blind import NO_TALKER_BELOW
from rcscme.settings import BlockSettings, Settings
from rcscme.signals import DEFENCE_NOTES, MONO, ONE_CHANNEL, SILENT, TOO_SHORT, Enhanced

SPLICE_SECONDS = 0.02
OBSTACLE_NOTES = {
    SILENT: "the input is silent and so is the output",
    ONE_CHANNEL: "only one channel was usable and was passed on unenhanced",
    MONO: "the recording is mono and was passed on unenhanced",
    TOO_SHORT: "a moment of sound amid digital silence was passed on unenhanced",
}


@dataclass(frozen=True)
class Summary:
    """What is known of a whole recording without a reference."""

    reference_channel: int
    input_snr_db: float
    confidence: float
    notes: tuple[str, ...]
    channels: int  # of the output


def plan_blocks(length: int, sample_rate: int, settings: BlockSettings) -> list[slice]:
    """Cover a recording with blocks of equal length. No sample is in more than two.

    >>> plan_blocks(3000, 100, BlockSettings(length_s=16, overlap_s=2))
    [slice(0, 1600, None), slice(1400, 3000, None)]
    """
    longest = round(settings.length_s * sample_rate)
    overlap = min(round(settings.overlap_s * sample_rate), longest // 3)
    count = max(1, math.ceil((length - overlap) / (longest - overlap)))
    starts = [(length - overlap) * index // count for index in range(count + 1)]
    return [slice(starts[index], starts[index + 1] + overlap) for index in range(count)]


def plan_enhancement(wanted: slice, sample_rate: int, settings: Settings) -> list[slice]:
    """Plan the blocks that cover these samples of a recording, if the settings allow that many."""
    length = wanted.stop - wanted.start
    spans = plan_blocks(length, sample_rate, settings.blocks)
    if len(spans) > 1 and settings.scm.target is not None:
        raise InputError(
            f"scm.target names one output, but the recording is enhanced in {len(spans)} blocks, whose "
            "outputs come in any order. Leave it out, or set blocks.length_s to "
            f"{math.ceil(length / sample_rate)} or more (the limit is 600). To follow one talker of several, "
            "give their turns with --rttm."
        )
    return [slice(wanted.start + span.start, wanted.start + span.stop) for span in spans]


def join_blocks(spans: Sequence[slice], result_of: Callable[[int], Enhanced]) -> Iterator[np.ndarray]:
    """Give the whole output as consecutive (sample, microphone) pieces. Asks for each block once, in order.

    Raises InputError before the last piece if no block with sound could be separated.
    """
    blocks = map(result_of, range(len(spans)))
    seen: list[Enhanced] = []
    tail = np.empty(0)
    for index, block in enumerate(_at_one_level(blocks)):
        seen.append(without_audio(block))
        is_last = index + 1 == len(spans)
        if is_last:
            _refuse_unless_separated(seen)
        cut = len(block.samples) if is_last else spans[index + 1].start - spans[index].start
        piece = block.samples[:cut]
        if index:
            head = piece[: len(tail)]
            same_microphone = piece.shape[1] > 1 or block.reference_channel == seen[-2].reference_channel
            seam = cross_fade(tail, head) if same_microphone else splice(tail, head, block.sample_rate)
            piece = np.concatenate([seam, piece[len(tail) :]])
        tail = block.samples[cut:]
        yield piece


def cross_fade(leaving: np.ndarray, entering: np.ndarray) -> np.ndarray:
    """Fade between two (sample, microphone) estimates of the same sound, at a steady level."""
    rise = np.sin(0.5 * np.pi * (np.arange(len(leaving))[:, None] + 0.5) / len(leaving)) ** 2
    leaving, entering = leaving.astype(np.float64), entering.astype(np.float64)
    shared, scale = np.sum(leaving * entering, 0), np.sqrt(np.sum(leaving**2, 0) * np.sum(entering**2, 0))
    likeness = np.divide(shared, scale, out=np.ones_like(scale), where=scale > 0).clip(0, 1)
    # What the two do not share partly cancels, which would leave a dip of up to 3 dB halfway.
    level = np.sqrt(1 - 2 * rise * (1 - rise) * (1 - likeness))
    return ((leaving + rise * (entering - leaving)) / level).astype(np.float32)


def splice(leaving: np.ndarray, entering: np.ndarray, sample_rate: int) -> np.ndarray:
    """Switch quickly at the quietest moment. Two different microphones, mixed for long, sound hollow."""
    width = round(SPLICE_SECONDS * sample_rate)
    margin = len(leaving) // 4
    energy = np.cumsum(np.square([leaving, entering], dtype=np.float64).sum((0, 2))[margin:-margin])
    start = margin + int(np.argmin(energy[width:] - energy[:-width]))
    fade = cross_fade(leaving[start : start + width], entering[start : start + width])
    return np.concatenate([leaving[:start], fade, entering[start + width :]])


def summarise(results: Iterable[Enhanced], parts: str = "blocks", spans: Sequence[slice] = ()) -> Summary:
    """Pool the blind scores and notes of a recording's blocks. With `spans`, defence notes get times."""
    blocks = [without_audio(block) for block in results]
    _refuse_unless_separated(blocks)
    counts = Counter(note for block in blocks for note in _notes_of(block))
    notes = []
    for note, count in counts.items():
        where = f"in {count} of {len(blocks)} {parts}"
        if spans and note.startswith(DEFENCE_NOTES):
            where += ": " + _times([note in block.notes for block in blocks], spans, blocks[0].sample_rate)
        notes.append(note if count == len(blocks) else f"{note} ({where})")
    separated, channels = [block for block in blocks if not block.obstacle], blocks[0].samples.shape[1]
    if not separated:
        return Summary(blocks[0].reference_channel, 0.0, 0.0, tuple(notes), channels)
    # Pauses say nothing against a talker, so the best tenth of the blocks speaks for the recording.
    confidence = np.mean(sorted(block.confidence for block in separated)[-math.ceil(len(separated) / 10) :])
    if confidence < NO_TALKER_BELOW:
        notes.append("no talker stands out from the noise, so the output may hold no speech")
    reference = Counter(block.reference_channel for block in separated).most_common(1)[0][0]
    return Summary(reference, _pooled_snr_db(separated), float(confidence), tuple(notes), channels)


def without_audio(block: Enhanced) -> Enhanced:
    """Drop a block's samples, which `summarise` does not need."""
    return replace(block, samples=block.samples[:0].copy())


def _times(chosen: Sequence[bool], spans: Sequence[slice], sample_rate: int) -> str:
    """Name the chosen blocks by their seconds in the output, with neighbours joined."""
    edges = [(spans[first].start, spans[last - 1].stop) for first, last in runs(np.array(chosen), 1)]
    seconds = (np.array(edges) - spans[0].start) / sample_rate
    return ", ".join(f"{start:.1f} to {stop:.1f} s" for start, stop in seconds)


def _notes_of(block: Enhanced) -> tuple[str, ...]:
    return (*block.notes, OBSTACLE_NOTES[block.obstacle]) if block.obstacle else block.notes


def _input_rms(block: Enhanced, channel: int) -> float:
    return dict(zip(block.offered, block.input_rms, strict=True)).get(channel, 0.0)


def _pooled_snr_db(blocks: Sequence[Enhanced]) -> float:
    power = np.array([_input_rms(block, block.reference_channel) or 1.0 for block in blocks]) ** 2
    snr = 10 ** (np.array([block.input_snr_db for block in blocks]) / 10)
    return float(10 * np.log10(np.sum(power * snr / (1 + snr)) / np.sum(power / (1 + snr))))


def _refuse_unless_separated(blocks: Sequence[Enhanced]) -> None:
    sounding = [block for block in blocks if block.obstacle != SILENT]
    if not sounding or any(block.obstacle in ("", MONO) for block in sounding):
        return
    if lone := next((block for block in sounding if block.obstacle == ONE_CHANNEL), None):
        causes = [note.removesuffix(" and was left out") for note in lone.notes if note.endswith("left out")]
        raise InputError(
            f"The recording has only one distinct channel, so it is in effect mono: {', '.join(causes)}. "
            "Give at least 2 channels from different, working microphones."
        )
    raise InputError(
        "The recording is too short to estimate from: all but a moment of it is digital silence. "
        f"Give at least {MIN_SECONDS:g} s of sound, better several seconds."
    )


def _at_one_level(blocks: Iterable[Enhanced]) -> Iterator[Enhanced]:
    """Where another microphone stands in for the one that the output began at, match their gains."""
    first: int | None = None
    before: Enhanced | None = None
    gain = 1.0
    for block in blocks:
        if block.obstacle == SILENT or block.samples.shape[1] > 1:
            yield block
            continue
        if before is None or block.reference_channel == first:
            first, gain = block.reference_channel, 1.0
        elif block.reference_channel != before.reference_channel:
            gain *= _gain_between(before, block)
        before = block
        yield block if gain == 1 else replace(block, samples=block.samples * np.float32(gain))


def _gain_between(before: Enhanced, after: Enhanced) -> float:
    """The old reference microphone's level over the new one's, in a block where both work."""
    for block in (before, after):
        old, new = (_input_rms(block, side.reference_channel) for side in (before, after))
        if old and new:
            return old / new
    return 1.0
