"""Before and after spectrograms on one scale, for the pages and for `rcscme enhance --plot`."""

import io
import os
from collections.abc import Iterable

import numpy as np

from rcscme.errors import InputError
from rcscme.storage import files

RANGE_DB = 60
COLOURS = ("#07081a", "#1f1650", "#5c2380", "#a83270", "#e8584a", "#fba63c", "#fdf5c4")
_WINDOW_SECONDS = 0.032
_FRAMES_AT_ONCE = 2048
_SHADES = 32
_FORMATS = ("png", "jpg", "jpeg", "pdf", "svg")


def plot_format(path: str | os.PathLike[str]) -> str:
    """Return the format that a file name asks for. Call it before the work, to refuse a wrong name."""
    suffix = os.path.splitext(path)[1][1:].lower()
    if suffix not in _FORMATS:
        raise InputError(f"{os.fspath(path)} cannot hold a plot. End its name in .png, .jpg, .pdf or .svg.")
    return suffix


def plot_pair(path: str | os.PathLike[str], before: np.ndarray, after: np.ndarray, sample_rate: int) -> None:
    """Draw the spectrograms of two signals of shape (samples,) on one colour scale."""
    kind = plot_format(path)
    # Without pyplot: it needs no display, and leaves the caller's figures alone.
    from matplotlib.colors import LinearSegmentedColormap
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3), dpi=100, layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    colours = LinearSegmentedColormap.from_list("level", COLOURS, 64)
    pair = shared_levels((before, after), sample_rate, columns=800)
    extent = (0, len(before) / sample_rate, 0, sample_rate / 2000)
    for panel, levels, title in zip(panels, pair, ("Before", "After"), strict=True):
        image = panel.imshow(
            levels, colours, vmin=-RANGE_DB, vmax=0, origin="lower", aspect="auto", extent=extent
        )
        panel.set(title=title, xlabel="Time (s)")
    panels[0].set_ylabel("Frequency (kHz)")
    figure.colorbar(image, ax=panels, label="Level (dB)", pad=0.02)
    with (
        files.explained(f"The plot {os.fspath(path)} cannot be written"),
        files.replacing(files.absolute(path)) as partial,
    ):
        figure.savefig(partial, format=kind)


def as_png(levels: np.ndarray) -> bytes:
    """Draw one result of `shared_levels` with no axes, a pixel for each level."""
    from PIL import Image

    anchors = np.array([list(bytes.fromhex(colour[1:])) for colour in COLOURS])
    places = np.linspace(0, len(anchors) - 1, _SHADES)
    palette = np.transpose([np.interp(places, np.arange(len(anchors)), part) for part in anchors.T])
    image = Image.fromarray(np.rint((levels[::-1] / RANGE_DB + 1) * (_SHADES - 1)).astype(np.uint8))
    image.putpalette(palette.round().astype(np.uint8).tobytes())
    buffer = io.BytesIO()
    image.save(buffer, "PNG", compress_level=1)
    return buffer.getvalue()


def shared_levels(signals: Iterable[np.ndarray], sample_rate: int, columns: int) -> list[np.ndarray]:
    """Compute levels as (frequency, column), from -RANGE_DB to a 0 dB that all signals share."""
    powers = [_power(signal, sample_rate, columns) for signal in signals]
    # A percentile, so that one click does not darken the rest; bounded, where nearly all is silence.
    top = max(max(np.percentile(power, 99.9), power.max() / 1000) for power in powers) or 1.0
    return [10 * np.log10(np.clip(power / top, 10 ** (-RANGE_DB / 10), 1)) for power in powers]


def _power(signal: np.ndarray, sample_rate: int, columns: int) -> np.ndarray:
    """Average, for each column, as many frames as it takes to skip no sample."""
    size = 2 * max(8, round(_WINDOW_SECONDS * sample_rate / 2))
    window = np.hanning(size)
    each = max(1, -(-2 * len(signal) // (size * columns)))
    centres = ((np.arange(columns * each) + 0.5) * len(signal) / (columns * each)).astype(int)
    frames = np.lib.stride_tricks.sliding_window_view(np.pad(signal, size // 2), size)
    parts = []
    for group in np.array_split(
        centres.reshape(columns, each), min(columns, 1 + len(centres) // _FRAMES_AT_ONCE)
    ):
        spectra = np.fft.rfft(np.nan_to_num(frames[group], posinf=0, neginf=0) * window)
        parts.append((spectra.real**2 + spectra.imag**2).mean(axis=1))
    return np.concatenate(parts).T
