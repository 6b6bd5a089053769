"""The public array calls."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from rcscme.algorithms.em import iterate_em, wiener_filter
from rcscme.algorithms.scm import spatial_model
from rcscme.blocks.stream import enhance_blocks
from rcscme.channels.arrays import as_audio, as_demixing, as_spectrogram, as_whole_number, at_full_scale
from rcscme.diarisation.talkers import checked_speakers, diarise_recording
from rcscme.errors import InputError
from rcscme.meetings.tracks import Tracks
from rcscme.meetings.turns import as_turns
from rcscme.methods import DEFAULT_METHOD, find_method
from rcscme.settings import Settings
from rcscme.steps import Method


@overload
def enhance(
    audio: ArrayLike,
    sample_rate: int,
    method: str | Method = ...,
    *,
    settings: Mapping[str, Any] | None = ...,
    turns: None = ...,
) -> np.ndarray: ...


@overload
def enhance(
    audio: ArrayLike,
    sample_rate: int,
    method: str | Method = ...,
    *,
    settings: Mapping[str, Any] | None = ...,
    turns: Iterable[tuple[float, float, Any]],
) -> dict[Any, np.ndarray]: ...


def enhance(
    audio: ArrayLike,
    sample_rate: int,
    method: str | Method = DEFAULT_METHOD,
    *,
    settings: Mapping[str, Any] | None = None,
    turns: Iterable[tuple[float, float, Any]] | None = None,
) -> np.ndarray | dict[Any, np.ndarray]:
    """Pull the talker out of a microphone-array recording, or with `turns` each talker of a meeting.

    Args:
        audio: (samples, channels), as soundfile reads it, with 2 to 64 channels, of which the best 16 are
            used, and of any length from 0.25 s. Integer PCM of 8 to 32 bits is scaled to -1 to 1. It is
            never modified.
        sample_rate: In Hz, from 4000 to 192000.
        method: "rcscme-plus", "rcscme" for the paper's method, another that `--method` takes, or a `Method`.
        settings: Changes to the method's settings, such as {"em.iterations": 20}.
        turns: Who speaks when, as (start, end, speaker) with times in seconds. They may overlap.

    Returns:
        The talker as the reference microphone hears them: float32 (samples,), at the input's level and in
        time with it. With the setting audio.all_channels it is (samples, channels). With `turns`, a dict
        of such tracks by speaker, each silent from 0.4 s outside that speaker's turns.

    Raises:
        InputError: The audio or the call cannot be used. The message names the cause and the cure.

    Warns:
        UserWarning: Something was left out or assumed, such as a dead channel, or no talker stands out.

    >>> random = np.random.default_rng(0)
    >>> talker = random.normal(size=32000) * (np.arange(32000) % 8000 < 3000)
    >>> audio = 0.1 * np.c_[talker, np.roll(talker, 3)] + 0.02 * random.normal(size=(32000, 2))
    >>> enhanced = enhance(audio, 16000, method="rcscme")
    >>> bool(np.std(enhanced - 0.1 * talker) < np.std(audio[:, 0] - 0.1 * talker))
    True
    """
    chosen = find_method(method if isinstance(method, Method) else str(method))
    if not isinstance(settings, Mapping | None):
        raise InputError(f"settings must be a mapping, such as {{'em.iterations': 20}}, not {settings!r}.")
    resolved = chosen.settings(settings)
    rate = as_whole_number(sample_rate, "The sample rate (sample_rate, in Hz)", "16000")
    samples = as_audio(audio)
    length, channels = samples.shape

    def read(start: int, stop: int) -> np.ndarray:
        return at_full_scale(samples[start:stop])

    def joined(pieces: Iterable[np.ndarray]) -> np.ndarray:
        whole = np.concatenate(list(pieces))
        return whole if resolved.audio.all_channels else whole[:, 0]

    output: np.ndarray | dict[Any, np.ndarray]
    if turns is None:
        stream = enhance_blocks(read, length, channels, rate, chosen, resolved)
        output, notes = joined(stream), list(stream.summary.notes)
    else:
        checked, speakers = as_turns(turns)
        tracks = Tracks(read, (length, channels), rate, checked, chosen, resolved)
        output, notes = {speakers[name]: joined(tracks.track(name)) for name in tracks.talkers}, tracks.notes
    if notes:
        warnings.warn("; ".join(notes), stacklevel=2)
    return output


def diarise(
    audio: ArrayLike, sample_rate: int, speakers: int | None = None
) -> list[tuple[float, float, str]]:
    """Find who speaks when in a microphone-array recording, from the talkers' places and voices.

    Args:
        audio: (samples, channels), as for `enhance`. It is never modified.
        sample_rate: In Hz, from 4000 to 192000.
        speakers: The number of talkers, if it is known. Otherwise they are counted.

    Returns:
        The turns as (start, end, speaker), which `enhance` takes for `turns`. Times are in seconds, and turns
        may overlap. The talkers are "speaker1", "speaker2" and so on, in the order in which they first speak.

    Raises:
        InputError: The audio or the call cannot be used. The message names the cause and the cure.

    Warns:
        UserWarning: No talker was found, or fewer than `speakers`, or a channel was left out.

    >>> noise = np.random.default_rng(0).normal(0, 0.1, (32000, 2))
    >>> with warnings.catch_warnings(action="ignore"):
    ...     diarise(noise, 16000)
    []
    """
    rate = as_whole_number(sample_rate, "The sample rate (sample_rate, in Hz)", "16000")
    samples, count = as_audio(audio), checked_speakers(speakers)
    length, channels = samples.shape
    found = diarise_recording(
        lambda start, stop: at_full_scale(samples[start:stop]), (length, channels), rate, Settings(), count
    )
    if notes := (*found.channel_notes, *found.notes):
        warnings.warn("; ".join(notes), stacklevel=2)
    return [(start, end, speaker) for start, end, speaker in found.turns()]


def extract_target(
    spectrogram: ArrayLike,
    demixing: ArrayLike,
    target: int,
    basis: str = "learned",
    iterations: int = 10,
    alpha: float = 0.1,
    beta: float = 1e-16,
) -> np.ndarray:
    """Run the paper's EM and Wiener filter behind any demixing.

    Args:
        spectrogram: The mixture's complex STFT, (frequency, channel, frame). It is never modified.
        demixing: Invertible (frequency, output, channel) matrices: the outputs are demixing @ spectrogram.
        target: The output that holds the talker, from 0.
        basis: "learned" is the paper's method. "fixed" is the conventional one, usually with alpha 2.5.
        iterations: Of the EM. Quality peaks at 10 to 20.
        alpha: Shape of the inverse gamma prior on the talker's variance.
        beta: Scale of that prior. It is absolute, so keep it far below the power of the target output.

    Returns:
        The talker's image at every microphone, in the spectrogram's shape and precision.

    Raises:
        InputError: An argument cannot be used. The message names the cause and the cure.

    >>> random = np.random.default_rng(0)
    >>> spectrogram = random.normal(size=(5, 2, 40)) + 1j * random.normal(size=(5, 2, 40))
    >>> extract_target(spectrogram, np.tile(np.eye(2), (5, 1, 1)), target=0).shape
    (5, 2, 40)
    """
    changes = {"basis": basis, "iterations": iterations, "alpha": alpha, "beta": beta}
    em = Settings().updated({"em": changes}).em
    mixture = as_spectrogram(spectrogram)
    matrices = as_demixing(demixing, mixture)
    outputs = matrices.shape[1]
    index = as_whole_number(target, "target", "0")
    if not 0 <= index < outputs:
        raise InputError(f"target is {index}, but the outputs are 0 to {outputs - 1}. Choose one of those.")

    model = spatial_model(mixture, matrices, index, np.zeros(outputs))
    variances = next(iterate_em(mixture, model, em, [em.iterations]))
    dry = wiener_filter(mixture, model, variances)
    image = model.steering[:, :, None].astype(dry.dtype) * dry[:, None]
    if not np.isfinite(image).all():
        raise InputError(
            "The EM gave no finite result. Bring the spectrogram and the outputs of the demixing near unit "
            "power, and leave out channels that are dead or copies of others."
        )
    return image
