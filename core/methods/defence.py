"""The last defence of rcscme-plus and rcscme-wpe: never pass on a block in which the talker was lost.

The estimate is measured blindly against the voice at the microphone. If voice is missing, the method runs
again under each hypothesis that the channels support, and a result that keeps more replaces the first.
If the voice is still lost, a single-channel filter of the microphone hands it back.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from rcscme.algorithms.ilrma import Separation
from rcscme.algorithms.power import power_of, smooth
from rcscme.algorithms.scm import SpatialModel, estimate_scm, spatial_model
from rcscme.algorithms.stft import Spectrogram, compute_stft, stft
from rcscme.algorithms.target_choice import output_images
from rcscme.algorithms.wpe import FRAMES, without_wpe
from rcscme.blocks.segments import with_functions
from rcscme.chain import last_step
from rcscme.channels.disturbances import change_of_order, varying_gains, without_bumps
from rcscme.channels.prepare import prepare
from rcscme.finish import JudgedWaveform
from rcscme.metrics.blind import NO_TALKER_BELOW, Retention, VoiceMeter, assess, noise_floor
from rcscme.settings import AudioSettings, Settings
from rcscme.signals import NOT_ENHANCED, SECOND_TRY, Signal, Waveform, output_rows, reference_row
from rcscme.steps import Recipe, Step, keyed, run_steps

DRY_HEADROOM = 4.0  # an estimate without reverberation may be this much weaker than the microphone
LEAST_VOICE_S = 0.5
MOST_SUSTAINED = 0.35  # speech in a room has up to 0.25
# A loss is worth another try from this multiple of the noise, and on weak evidence from this share too.
# The former is low because the meter hears only the loudest bins, which hold a small part of a distortion.
SUSPECT_TO_NOISE, SUSPECT_SHARE = 0.12, 0.04
# Of the first try's loss. Another pick has no support but this, so it must do better.
CURED, CURED_BY_PICK = 0.8, 0.5
PLAINLY_UNSTEADY_DB = 1.7  # no healthy compact array shows as much
HARM_TO_NOISE = 0.5  # from which a loss is blamed on a plain fault of the channels, even with no cure
LOST_BELOW, DRY_LOST_BELOW = 0.22, 0.12  # the kept share of the voice's energy, times that of its frames
LEAST_GAIN = 0.5  # of the filter that hands the voice back
SEAM_S = 0.06  # how far a change of order may be from where it is found

# The likely causes, as the notes name them.
BUMPS = "brief loud sounds, such as bumps"
ORDER = "channels that change order"
PICK = "a weaker voice or brief sounds that were taken for the talker, such as a television or overload"
GAINS = "channel gains that vary, as under automatic gain control or overload"
UNKNOWN = "a talker or an array that moves, or several talkers (--rttm tells them apart)"

Run = Callable[[Signal], JudgedWaveform]


def defended(signal: Step, estimate: Step, settings: Settings, dry: bool = False) -> Step:
    """End a method as `last_step` does, with the last defence before it.

    `dry` says that the method removes reverberation whatever its settings.
    """
    if not settings.defence.enabled or settings.scm.target is not None:
        return last_step(signal, estimate, settings)
    again = with_functions(estimate, {prepare: as_given, estimate_scm: pick_loudest_voice})
    is_dry = dry or settings.wpe.enabled or not settings.restore.enabled
    reads = {"method": Recipe.of(again), "headroom": DRY_HEADROOM if is_dry else 1.0, "audio": settings.audio}
    checked = Step("defence", "audio", defend, (without_wpe(signal), estimate), reads, bulky=True)
    return last_step(signal, checked, settings)


@keyed("defend")
def defend(
    signal: Signal, estimate: Waveform, method: Recipe, headroom: float, audio: AudioSettings
) -> JudgedWaveform:
    """Give the estimate as it is if it keeps the talker, and otherwise a better one with a note."""
    best = _judged(estimate)
    if signal.obstacle:
        return best
    span = signal.heard(*signal.segment) if signal.segment else slice(None)
    row, rows = reference_row(signal.channel, audio.reference_channel), output_rows(signal.channel, audio)
    column, causes = rows.index(row), []

    def run(changed: Signal) -> JudgedWaveform:
        return _judged(run_steps(method.last, changed))

    if calmer := without_bumps(signal, row, best.samples[column]):
        signal, best, causes = calmer, run(calmer), [BUMPS]

    meter = VoiceMeter(signal.samples[row], signal.sample_rate, span)
    held, fault, plain_fault = meter.retention(best.samples[column], headroom), "", ""

    def is_lost() -> bool:
        # The beam that follows a moving talker has a confidence of its own, and is dry in either method.
        if headroom == 1 and best.confidence is None:
            return _is_lost(held, LOST_BELOW)
        return _is_lost(meter.retention(best.samples[column], DRY_HEADROOM), DRY_LOST_BELOW)

    # A television that was rightly removed looks like a loss. At a high SNR, a small share can be a real one.
    is_much = (first := held).lost > SUSPECT_SHARE * headroom
    if held.lost_to_noise > SUSPECT_TO_NOISE:
        gains = varying_gains(signal, row)
        is_unsteady = gains is not None and 20 * np.log10(gains).std(1).max() > PLAINLY_UNSTEADY_DB
        gains, doubt_pick = gains if is_much or is_unsteady else None, is_much and is_lost() and not causes
        for cause, retry in _second_tries(signal, rows, run, doubt_pick, gains):
            better = meter.retention(retry.samples[column], headroom)
            if better.lost < min(held.lost, first.lost * (CURED_BY_PICK if cause == PICK else CURED)):
                best, held, fault = retry, better, cause
            if cause == ORDER or (cause == GAINS and is_unsteady):
                plain_fault = plain_fault or cause
    if not fault and headroom == 1 and is_much and held.lost_to_noise > HARM_TO_NOISE:
        fault = plain_fault  # though undoing it did not help
    causes += [fault] if fault else []
    # Once the array is known to be at fault, what is still missing is the talker's, and no other voice.
    is_harmed = fault in (ORDER, GAINS) and headroom == 1 and held.lost_to_noise > SUSPECT_TO_NOISE
    if is_harmed or is_lost():
        note = NOT_ENHANCED + " and ".join(causes or [UNKNOWN])
        return JudgedWaveform(_handed_back(signal, row, rows, best.samples), notes=(note,))
    if not causes:
        return best
    confidence = best.confidence or assess(signal, row, best.samples[column]).confidence
    # The disturbance fills the pauses by which a talker stands out, but the meter has heard their voice.
    if held.seconds >= LEAST_VOICE_S and held.kept > 0.5:
        confidence = max(confidence, NO_TALKER_BELOW)
    return JudgedWaveform(best.samples, confidence, (*best.notes, SECOND_TRY + " and ".join(causes)))


def _judged(estimate: Waveform) -> JudgedWaveform:
    return estimate if isinstance(estimate, JudgedWaveform) else JudgedWaveform(estimate.samples)


def _is_lost(held: Retention, bound: float) -> bool:
    """Say whether the main voice is missing, and so much of it that the microphone is the better signal."""
    is_minor = held.kept < 0.5 and held.kept_frames < 0.6 and held.kept * held.kept_frames < bound
    is_speech = held.seconds >= LEAST_VOICE_S and held.sustained < MOST_SUSTAINED
    return is_minor and is_speech and held.lost_to_noise > 1


def _second_tries(
    signal: Signal, rows: list[int], run: Run, doubt_pick: bool, gains: np.ndarray | None
) -> Iterator[tuple[str, JudgedWaveform]]:
    """Run the method under each hypothesis that has some support, and give that cause and the result."""
    if cut := change_of_order(signal):
        whole = replace(signal, silences=(), segment=())
        parts = [run(replace(whole, samples=part)).samples for part in np.split(signal.samples, [cut], 1)]
        joined = np.concatenate(parts, 1)
        distance = np.abs(np.arange(joined.shape[1], dtype=np.float32) - cut) / (SEAM_S * signal.sample_rate)
        yield ORDER, JudgedWaveform(joined + np.clip(2 - distance, 0, 1) * (signal.samples[rows] - joined))
    if doubt_pick:
        yield PICK, run(signal)
    if gains is not None:
        steady = run(replace(signal, samples=signal.samples / gains))
        yield GAINS, replace(steady, samples=steady.samples * gains[rows])


def _handed_back(signal: Signal, row: int, rows: list[int], estimate: np.ndarray) -> np.ndarray:
    """Add all that was removed to the estimate again, but for a part of the steady noise."""
    heard = compute_stft(replace(signal, samples=signal.samples[[row]]), FRAMES)
    power = power_of(heard.spectrogram[:, 0])
    gain = np.maximum(1 - noise_floor(power.T)[:, None] / smooth(power), LEAST_GAIN)
    removed = stft(signal.samples[rows] - estimate, heard.window, heard.shift)
    return estimate + heard.waveform(removed * gain[:, None])


@keyed("as_given")
def as_given(signal: Signal, **_: Any) -> Signal:
    """Start a second try from a `Signal`, where the first started from a block."""
    return signal


@keyed("pick_loudest_voice")
def pick_loudest_voice(
    mixture: Spectrogram, separation: Separation, reference_channel: int | None, **_: Any
) -> SpatialModel:
    """Take for the talker the output that keeps most of the voice. Sparsity favours brief sounds."""
    row = reference_row(mixture.channel, reference_channel)
    outputs = mixture.waveform(output_images(mixture.spectrogram, separation.demixing, row))
    rate = round(mixture.frequency[1] * len(mixture.window))
    meter = VoiceMeter(outputs.sum(0), rate, slice(*mixture.segment) if mixture.segment else slice(None))
    scores = np.array([(held := meter.retention(output)).kept * held.kept_frames for output in outputs])
    return spatial_model(mixture.spectrogram, separation.demixing, int(np.argmax(scores)), scores)
