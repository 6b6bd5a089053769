"""Find the channels that would spoil the separation: copies, hiss, crackle and faint ones."""

from collections.abc import Sequence

import numpy as np
import scipy.fft

FRAME_SECONDS = 0.032
SPEECH_BAND_HZ = (100, 3800)
BINS_PER_BAND = 8
# A glance at a few frames clears nearly every recording; a channel is dropped only on a closer look.
GLANCE_FRAMES, CLOSE_FRAMES = 16, 512
# What the other channels leave unexplained of a copy: -40 dB or less after rounding to 16 bits,
# against -17 dB or more for real microphones 1 cm apart.
COPY_RESIDUAL = 10 ** (-35 / 10)
FAINT_POWER = 10 ** (-28 / 10)
# In standard deviations of what unrelated channels reach by chance.
CHANCE_LINK, CLEAR_LINK = 4.5, 9.0


def screen_channels(
    samples: np.ndarray, power: np.ndarray, scale: np.ndarray, sample_rate: int, numbers: Sequence[int]
) -> tuple[list[int], list[str]]:
    """Give the rows of (channel, sample) audio to keep, and notes that call the rows by their `numbers`.

    `power` is that of each row as given; the microphone's own signal is `scale` times the row.
    """
    level = power * scale**2
    rows = list(range(len(samples)))
    notes: list[str] = []

    def drop(row: int, reason: str) -> None:
        rows.remove(row)
        notes.append(f"channel {numbers[row]} {reason} and was left out")

    spectra, band = spread_spectra(samples, power, sample_rate, GLANCE_FRAMES)
    if _copies(spectra, level) or _links(spectra[..., band]).min() < CLEAR_LINK:
        spectra, band = spread_spectra(samples, power, sample_rate, CLOSE_FRAMES)
        for row, sources in _copies(spectra, level).items():
            named = ", ".join(str(numbers[source]) for source in sources)
            drop(row, f"is a mix of channels {named}" if sources[1:] else f"duplicates channel {named}")
        links = dict(zip(rows, _links(spectra[rows][..., band]), strict=True))
        if (best := max(links.values())) >= CLEAR_LINK:
            # Hiss passes the level of chance once in a few hundred times, but stays far below a real pair.
            needed = np.clip(best / 10, CHANCE_LINK, CLEAR_LINK)
            for row in [row for row, link in links.items() if link < needed]:
                drop(row, "holds only hiss or crackle")
        elif best < CHANCE_LINK and len(rows) > 1:
            notes.append("the channels seem to share no sound, so a microphone may be broken")

    # Against the median, but never the loudest, so that one loud channel does not cost all the others.
    typical = np.sort(level[rows])[min(len(rows) // 2, len(rows) - 2)]
    for row in [row for row in rows if level[row] < FAINT_POWER * typical]:
        drop(row, "is far quieter than the others")
    return rows, notes


def spread_spectra(
    samples: np.ndarray, power: np.ndarray, sample_rate: int, most: int
) -> tuple[np.ndarray, slice]:
    """Give (channel, frame, bin) spectra of evenly spread frames at unit power, and the bins of speech."""
    size = scipy.fft.next_fast_len(round(FRAME_SECONDS * sample_rate), real=True)
    length = samples.shape[1]
    starts = np.linspace(0, length - size, min(most, length // size)).astype(int)
    frames = np.lib.stride_tricks.sliding_window_view(samples, size, axis=1)[:, starts]
    frames -= frames.mean(2, keepdims=True)
    frames *= (np.hanning(size) / np.sqrt(size * power)[:, None, None]).astype(np.float32)
    low, high = (min(round(edge * size / sample_rate), size // 2) for edge in SPEECH_BAND_HZ)
    return scipy.fft.rfft(frames), slice(low, high - (high - low) % BINS_PER_BAND)


def _copies(spectra: np.ndarray, level: np.ndarray) -> dict[int, list[int]]:
    """The rows that are a weighted sum of other rows, each with those rows."""
    # Close microphones hear nearly the same rumble or hum, so every occupied bin gets an equal say.
    shape = np.mean(spectra.real**2 + spectra.imag**2, (0, 1))
    flat = (spectra * (shape + 1e-3 * shape.mean() + 1e-20) ** -0.5).view(np.float32)
    flat = flat.reshape(len(flat), -1).astype(np.float64)
    gram = flat @ flat.T
    # Of two copies the first stays, unless it is the faint one.
    order = np.argsort(level < FAINT_POWER * level.max(), kind="stable")
    kept: list[int] = []
    copies = {}
    for row in order[np.diag(gram)[order] > 0].tolist():
        weights = np.linalg.solve(gram[np.ix_(kept, kept)], gram[kept, row])
        if gram[row, row] - weights @ gram[kept, row] < COPY_RESIDUAL * gram[row, row]:
            copies[row] = [other for other, weight in zip(kept, weights, strict=True) if abs(weight) > 0.02]
        else:
            kept.append(row)
    return copies


def _links(spectra: np.ndarray) -> np.ndarray:
    """How far above chance each channel follows its best partner, in phase or else in loudness.

    Microphones metres apart keep little of the phase, but they still get loud together.
    """
    channels, frames, bins = spectra.shape
    magnitude = np.abs(spectra)
    phasors = np.ascontiguousarray((spectra * (1 / (magnitude + 1e-20))).transpose(2, 0, 1))
    coherence = np.mean(np.abs(phasors @ phasors.conj().mT) ** 2, 0) / frames
    # The window ties neighbouring bins together, so half of them count.
    in_phase = (coherence - 1) * np.sqrt(bins / 2)

    loudness = np.log(magnitude.reshape(channels, frames, -1, BINS_PER_BAND).sum(3) + 1e-4)
    loudness -= loudness.mean(1, keepdims=True)
    # Chance is what shuffled frames would give. That allows for a click lifting every band at once.
    courses, spreads = (each.reshape(channels, -1) for each in (loudness, loudness.mT @ loudness))
    in_loudness = courses @ courses.T / np.sqrt(np.abs(spreads @ spreads.T) / (frames - 1) + 1e-20)

    links = np.maximum(in_phase, in_loudness)
    np.fill_diagonal(links, 0)
    return links.max(1)


def channels_were(channels: Sequence[int]) -> tuple[str, str]:
    """Give the subject and the verb of a note on these channels.

    >>> channels_were([5, 2, 3])
    ('channels 2, 3 and 5', 'were')
    """
    *others, last = sorted(channels)
    if not others:
        return f"channel {last}", "was"
    return f"channels {', '.join(map(str, others))} and {last}", "were"
