"""What scenes are made from: folders of speech, of noise and of measured responses."""

import fnmatch
import math
import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from rcscme.errors import InputError
from rcscme.simulation import ImpulseResponses, SceneSettings
from rcscme.storage import files
from rcscme.storage.audio import open_recording
from rcscme.storage.corpus.grouping import channel_order
from rcscme.storage.corpus.listing import list_files
from rcscme.storage.headers import split_suffix
from rcscme.storage.recording import Recording, Source

LONGEST_RESPONSE_S = 10.0
_ONE_MICROPHONE = re.compile(r"ch[0-9]+\.\w+", re.IGNORECASE)  # DEMAND's ch01.wav to ch16.wav


def find_sources(location: str, role: str) -> dict[str, list[str]]:
    """The files of each talker or noise, by name: one for each audio file or sub-folder of `location`."""
    location = files.absolute(location)
    if not files.is_folder(location) and files.state(location):
        return {split_suffix(location.rpartition("/")[2])[0]: [location]}
    names = _audio_files(location, role)
    if all(map(_ONE_MICROPHONE.fullmatch, names)):
        return {location.rpartition("/")[2]: [files.join(location, names[0])]}
    found: dict[str, list[str]] = defaultdict(list)
    for name in names:
        top, inside, _ = name.partition("/")
        paths = found[top if inside else split_suffix(top)[0]]
        # The other microphones of one recording would only repeat it.
        if not (paths and _ONE_MICROPHONE.fullmatch(name.rpartition("/")[2])):
            paths.append(files.join(location, name))
    return dict(found)


def read_clip(paths: Sequence[str], sample_rate: int, seconds: float) -> np.ndarray:
    """Up to `seconds` of the first channel of these files, one after the other."""
    parts, missing = [], round(seconds * sample_rate)
    for path in paths:
        parts.append(_read(path, sample_rate, missing / sample_rate, (0,))[:missing, 0])
        missing -= len(parts[-1])
        if not missing:
            break
    clip = np.concatenate(parts)
    if not clip.any():
        raise InputError(f"{paths[0]} is silent, so no scene can be made from it. Move it out of the folder.")
    return clip


def read_responses(folder: str, talker_pattern: str | None, scene: SceneSettings) -> ImpulseResponses:
    """A file for each position, with a channel for each microphone. Noise takes the other positions."""
    folder = files.absolute(folder)
    names = _audio_files(folder, "responses")
    talkers = fnmatch.filter(names, talker_pattern) if talker_pattern else names[: len(scene.directions)]
    others = [name for name in names if name not in talkers]
    if not talkers or not others:
        raise InputError(
            f"Of the {len(names)} responses in {folder}, {len(talkers)} would be the talker's and "
            f"{len(others)} the noise's; each needs at least one. Name the talker's with "
            f"--talker-responses, such as '{names[0]}'."
        )
    count = min(scene.noise_places, len(others))

    def response(name: str) -> np.ndarray:
        path = files.join(folder, name)
        taps = _read(path, scene.sample_rate, LONGEST_RESPONSE_S, None).T
        if len(taps) < scene.microphones:
            raise InputError(
                f"{path} has {len(taps)} channel(s), but the array has {scene.microphones} microphones. Give "
                "each position one file with a channel for each microphone, or lower --scene microphones=N."
            )
        return taps[: scene.microphones]

    positions = {split_suffix(name)[0].replace("/", "-"): response(name) for name in talkers}
    if len(positions) < len(talkers):
        raise InputError(f"Two of the talker's responses in {folder} share a name. Rename or remove one.")
    return ImpulseResponses(
        positions, [response(others[index * len(others) // count]) for index in range(count)]
    )


def _audio_files(folder: str, role: str) -> list[str]:
    if not files.is_folder(folder):
        raise InputError(f"There is no folder of {role} at {folder}. Check the path.")
    names = [name for name in list_files(folder).names if split_suffix(name)[1]]
    if not names:
        raise InputError(f"{folder} holds no audio files. Give the {role} as WAV, FLAC, Ogg, MP3 or SPHERE.")
    return sorted(names, key=channel_order)


def _read(path: str, sample_rate: int, seconds: float, channels: tuple[int, ...] | None) -> np.ndarray:
    with open_recording(Recording(path, (Source(path, channels),))) as reader:
        samples, rate = reader.read(0, math.ceil(seconds * reader.sample_rate)), reader.sample_rate
    if not np.isfinite(samples).all():
        raise InputError(f"{path} has NaN or infinite samples. Repair it, or move it out of the folder.")
    if rate != sample_rate:
        from scipy.signal import resample_poly

        samples = resample_poly(samples, sample_rate, rate)
    return samples.astype(np.float32)
