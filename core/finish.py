"""The last step of every method: back to the input's level, length and channels, with blind scores."""

from dataclasses import replace

import numpy as np

from rcscme.channels.dropouts import sounding
from rcscme.errors import InputError
from rcscme.metrics.blind import NO_TALKER_BELOW, Assessment, assess
from rcscme.metrics.second_talker import second_talker_notes
from rcscme.settings import AudioSettings
from rcscme.signals import Enhanced, Signal, Waveform, output_rows, reference_row, row_power
from rcscme.steps import keyed, step_result


@step_result
class JudgedWaveform(Waveform):
    """An estimate with its method's own confidence, if it has one, and notes for the user."""

    confidence: float | None = None
    notes: tuple[str, ...] = ()


@keyed("finish")
def finish(signal: Signal, estimate: Waveform, audio: AudioSettings, judge: bool = True) -> Enhanced:
    """Bring an estimate back to the block's level, length and channels. `judge` adds scores and notes."""
    heard = (
        signal.samples[:1, : signal.samples.shape[1] - signal.filler] if signal.obstacle else signal.samples
    )
    channels = signal.channel[: len(heard)]
    row, rows = reference_row(channels, audio.reference_channel), output_rows(channels, audio)
    heard_rms = np.sqrt(row_power(heard))
    notes = signal.notes + (_stand_in_notes(signal, int(channels[row]), audio) if signal.gain else ())
    talker = heard if signal.obstacle else _no_louder_than(estimate.samples, heard_rms[rows])
    judged = Assessment(input_snr_db=0.0, confidence=0.0)
    if judge and not signal.obstacle:
        judged = assess(signal, row, talker[rows.index(row)])
        if isinstance(estimate, JudgedWaveform):
            notes += estimate.notes
            if estimate.confidence is not None:
                judged = replace(judged, confidence=estimate.confidence)
        if judged.confidence >= NO_TALKER_BELOW:
            notes += second_talker_notes(signal, row, talker[rows.index(row)])

    gains = signal.gain * np.array(signal.trims or [1.0] * len(heard))[: len(heard)]
    places = [signal.offered.index(channel) for channel in channels]
    input_rms = np.zeros(len(signal.offered))
    input_rms[places] = heard_rms * gains
    columns = places if audio.all_channels else [0]
    samples = np.zeros((heard.shape[1], len(signal.offered) if audio.all_channels else 1), np.float32)
    with np.errstate(over="ignore"):
        for column, waveform, gain in zip(columns, talker, gains[rows], strict=True):
            samples[:, column] = waveform * np.float32(gain)
    _refuse_unless_finite(samples)
    return Enhanced(
        samples=_with_silences(samples, signal.silences),
        sample_rate=signal.sample_rate,
        reference_channel=int(channels[row]),
        reference_column=columns[rows.index(row)],
        input_snr_db=judged.input_snr_db,
        confidence=judged.confidence,
        notes=notes,
        obstacle=signal.obstacle,
        offered=signal.offered,
        input_rms=tuple(input_rms.tolist()),
    )


def _no_louder_than(estimate: np.ndarray, input_rms: np.ndarray) -> np.ndarray:
    """A part of what a microphone heard cannot have more power than the whole."""
    rms = np.sqrt(row_power(estimate))
    _refuse_unless_finite(rms)
    # Just under, so that rounding cannot tip it over.
    limit = 0.9999 * input_rms
    return estimate * (limit / np.maximum(rms, limit)).astype(np.float32)[:, None]


def _refuse_unless_finite(values: np.ndarray) -> None:
    if not np.isfinite(values).all():
        raise InputError(
            "The separation broke down on this recording and gave no finite output. Check that every "
            "channel is a working microphone of one array, and choose those that are with --channels."
        )


def _with_silences(samples: np.ndarray, silences: tuple[int, ...]) -> np.ndarray:
    if not silences:
        return samples
    length = len(samples) + sum(silences[1::2]) - sum(silences[::2])
    whole = np.zeros((length, samples.shape[1]), np.float32)
    whole[sounding(length, silences)] = samples
    return whole


def _stand_in_notes(signal: Signal, used: int, audio: AudioSettings) -> tuple[str, ...]:
    if audio.all_channels:
        dropped = [number for number in signal.offered if number not in signal.channel]
        return tuple(f"the output for channel {number} is silent" for number in dropped)
    wanted = signal.offered[0] if audio.reference_channel is None else audio.reference_channel
    return () if used == wanted else (f"channel {used} stands in for the reference channel {wanted}",)
