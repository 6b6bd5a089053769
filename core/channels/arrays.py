"""Turn what a caller passes into checked arrays, or say what is wrong with it."""

import numbers
import os
from typing import Any, cast

import numpy as np

from rcscme.channels.limits import MAX_CHANNELS
from rcscme.errors import InputError

# Past this, inverting a demixing matrix leaves no correct digit in double precision.
SINGULAR_CONDITION = 1e14


def as_audio(audio: Any) -> np.ndarray:
    """Check audio and give it as (sample, channel) real numbers. An array is not copied."""
    if isinstance(audio, str | os.PathLike):
        raise InputError(
            "audio must be an array of samples, not a path. Read the file first: "
            "audio, sample_rate = soundfile.read(path)."
        )
    array = _numbers(audio, "audio", "(samples, channels)")
    if array.dtype.kind == "c":
        raise InputError("audio is complex. Give the real waveform, or use extract_target for a spectrogram.")
    if array.ndim == 1:
        return array[:, None]
    if array.ndim != 2:
        raise InputError(f"audio has shape {array.shape}. Give one recording as (samples, channels).")
    if 0 < array.shape[0] < array.shape[1] and array.shape[1] > MAX_CHANNELS:
        raise InputError(
            f"audio has shape {array.shape}, which looks transposed: it must be (samples, channels). "
            "Pass audio.T."
        )
    return array


def at_full_scale(samples: np.ndarray) -> np.ndarray:
    """Scale integer PCM of up to 32 bits to -1 to 1, as soundfile does. Other numbers stay as they are."""
    if samples.dtype.kind == "f" or samples.itemsize > 4:
        return samples
    half_range = 2.0 ** (8 * samples.itemsize - 1)
    return samples / half_range - (samples.dtype.kind == "u")


def as_whole_number(value: Any, name: str, example: str) -> int:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0:
        shown = f"an array of shape {value.shape}" if isinstance(value, np.ndarray) else f"{value!r:.60}"
        raise InputError(f"{name} must be a whole number, such as {example}, not {shown}.")
    return int(cast(float, value))


def as_spectrogram(spectrogram: Any) -> np.ndarray:
    """Check a complex (frequency, channel, frame) STFT. It is in single precision only if it came so."""
    layout = "(frequency, channel, frame)"
    array = _numbers(spectrogram, "spectrogram", layout)
    if array.ndim != 3 or not array.size:
        raise InputError(f"spectrogram has shape {array.shape}. Give it as {layout}.")
    if array.dtype.kind != "c":
        raise InputError("spectrogram is real. Give the complex STFT: the method needs its phase.")
    _, channels, frames = array.shape
    if not 2 <= channels <= MAX_CHANNELS or frames < channels:
        raise InputError(
            f"spectrogram has shape {array.shape}, that is {channels} channels and {frames} frames. It must "
            f"be {layout} with 2 to {MAX_CHANNELS} channels and no fewer frames. Transpose it if need be."
        )
    _refuse_unless_finite(array, "spectrogram")
    return np.ascontiguousarray(array, np.complex64 if array.itemsize == 8 else np.complex128)


def as_demixing(demixing: Any, spectrogram: np.ndarray) -> np.ndarray:
    """Check that there is an invertible (output, channel) matrix for each frequency of the spectrogram."""
    layout = "(frequency, output, channel)"
    array = _numbers(demixing, "demixing", layout)
    frequencies, channels, _ = spectrogram.shape
    if array.shape != (frequencies, channels, channels):
        raise InputError(
            f"demixing has shape {array.shape}, but a (frequency, channel, frame) spectrogram of shape "
            f"{spectrogram.shape} needs {(frequencies, channels, channels)}: {layout}. Check both layouts."
        )
    _refuse_unless_finite(array, "demixing")
    array = np.ascontiguousarray(array, np.complex128)
    # The scale of each output is arbitrary, so it must not count.
    peaks = np.abs(array).max(2, keepdims=True)
    values = np.linalg.svd(array / np.where(peaks > 0, peaks, 1), compute_uv=False)
    singular = np.flatnonzero(values[:, -1] * SINGULAR_CONDITION <= values[:, 0])
    if len(singular):
        raise InputError(
            f"demixing is singular at {len(singular)} of {frequencies} frequencies, first at index "
            f"{singular[0]}. Give invertible matrices: the identity will do for an empty band."
        )
    return array


def _numbers(values: Any, name: str, layout: str) -> np.ndarray:
    try:
        array = np.asarray(values)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} is not a regular array ({error}). Give it as {layout}.") from error
    if array.dtype.kind not in "iufc":
        raise InputError(f"{name} must hold numbers, not {array.dtype.name}. Give an array of {layout}.")
    return array


def _refuse_unless_finite(array: np.ndarray, name: str) -> None:
    finite = np.isfinite(array).all((1, 2))
    if not finite.all():
        raise InputError(
            f"{name} has NaN or infinite values, first at frequency index {finite.argmin()}. "
            "Mend the step that made it."
        )
