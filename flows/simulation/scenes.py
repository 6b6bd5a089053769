"""Simulate scenes from dry audio, and write them as a corpus with references."""

import dataclasses
import json
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from rcscme.errors import InputError, unknown_name
from rcscme.flows.simulation.dry_audio import find_sources, read_clip, read_responses
from rcscme.simulation import Mixer, SceneSettings, as_played, mix, simulate_room
from rcscme.storage import files
from rcscme.storage.audio import write_audio

BABBLE = "babble"
MANIFEST = "scenes.json"
SHORTEST_SPEECH_S = 1.0
# Excerpts that start closer than this would sound like echoes of one source.
CLOSEST_EXCERPTS_S = 0.25


@dataclass(frozen=True)
class Materials:
    """Where the dry audio and the responses are."""

    speech: str
    noise: str | None = None
    babble: str | None = None
    responses: str | None = None
    talker_responses: str | None = None  # a pattern for names within `responses`


@dataclass(frozen=True)
class Scene:
    id: str
    noise: str
    talker: str
    direction: str

    def location(self, folder: str, part: str) -> str:
        """The file of the part "mixture" or "target"."""
        return files.join(folder, part, f"{self.id}.wav")


class Simulation:
    """Every noise with every talker at every position. Reads and checks all its input when it is made."""

    def __init__(
        self, materials: Materials, settings: SceneSettings, noises: Sequence[str] | None = None
    ) -> None:
        self.materials, self.settings = materials, settings
        talkers, sources = find_talkers_and_noises(materials, settings)
        for name in noises or ():
            if name not in sources:
                raise unknown_name("noise", name, sources)
        self._speech = {name: self._read_speech(paths) for name, paths in talkers.items()}
        if materials.responses:
            responses = read_responses(materials.responses, materials.talker_responses, settings)
        elif materials.talker_responses:
            raise InputError("--talker-responses picks among measured responses. Give --responses DIR too.")
        else:
            responses = simulate_room(settings)
        self._noise = {
            name: self._read_noise(name, sources[name], len(responses.noise)) for name in noises or sources
        }
        self._mixer = Mixer(responses, round(settings.seconds * settings.sample_rate))
        pairs = [(talker, position) for talker in talkers for position in responses.talker]
        self.scenes = [
            Scene(f"{noise}/{index:03d}-{talker}-{position}", noise, talker, position)
            for noise in self._noise
            for index, (talker, position) in enumerate(pairs)
        ]

    def images(self, scene: Scene) -> tuple[np.ndarray, np.ndarray]:
        """The talker and the noise at each microphone. They do not depend on which other scenes are made."""
        random = _random(self.settings, scene.noise, scene.talker, scene.direction)
        talker = self._mixer.talker_image(self.dry_speech(scene), scene.direction)
        return talker, self._mixer.noise_image(self._noise[scene.noise], random)

    def dry_speech(self, scene: Scene) -> np.ndarray:
        return self._speech[scene.talker]

    def write(self, folder: str) -> Iterator[Scene]:
        """Write mixture/ID.wav and target/ID.wav for each scene, in place of an earlier simulation's."""
        files.check_writable(folder, "output folder")
        kept = {scene.id for scene in self.scenes}
        for old in _earlier_scenes(folder):
            if old.id not in kept:
                files.remove(old.location(folder, "mixture"))
                files.remove(old.location(folder, "target"))
        manifest = {"materials": self.materials, "settings": self.settings, "scenes": self.scenes}
        text = json.dumps(manifest, indent=1, default=dataclasses.asdict)
        files.write_bytes(files.join(folder, MANIFEST), text.encode())
        for scene in self.scenes:
            mixture, target = mix(*self.images(scene), self.settings.snr_db)
            self._write(scene.location(folder, "mixture"), mixture)
            self._write(scene.location(folder, "target"), target)
            yield scene

    def _write(self, location: str, samples: np.ndarray) -> None:
        write_audio(location, lambda: [samples], self.settings.sample_rate, "wav", "pcm24")

    def _read_speech(self, paths: list[str]) -> np.ndarray:
        speech = read_clip(paths, self.settings.sample_rate, self.settings.seconds)
        if len(speech) < SHORTEST_SPEECH_S * self.settings.sample_rate:
            raise InputError(
                f"{paths[0]} gives its talker under {SHORTEST_SPEECH_S:g} s of speech. Put each talker's "
                "files in a folder of their own, and they are joined."
            )
        return as_played(speech, self.settings)

    def _read_noise(self, name: str, voices: list[list[str]], positions: int) -> list[np.ndarray]:
        voices, rate = voices[:positions], self.settings.sample_rate
        excerpts = -(-positions // len(voices))
        clips = [read_clip(paths, rate, excerpts * (self.settings.seconds + 1)) for paths in voices]
        for paths, clip in zip(voices, clips, strict=True):
            if len(clip) < excerpts * CLOSEST_EXCERPTS_S * rate:
                raise InputError(
                    f"{paths[0]} has {len(clip) / rate:.2f} s, too little to play the noise {name!r} from "
                    f"{positions} positions. Give at least {excerpts * CLOSEST_EXCERPTS_S:g} s, or lower "
                    "noise_places."
                )
        return [as_played(clip, self.settings) for clip in clips]


def find_talkers_and_noises(
    materials: Materials, settings: SceneSettings
) -> tuple[dict[str, list[str]], dict[str, list[list[str]]]]:
    """The files of each target talker, and of each voice of each noise. No target is in the babble."""
    speech, babble = materials.speech, materials.babble
    if all(files.is_folder(files.join(speech, part)) for part in ("targets", BABBLE)):
        speech, babble = files.join(speech, "targets"), babble or files.join(speech, BABBLE)
    everyone = _shuffled(find_sources(speech, "speech"), settings)
    talkers = dict(sorted(everyone[: settings.talkers]))
    taken = {path for paths in talkers.values() for path in paths}
    crowd = _shuffled(find_sources(babble, "babble"), settings) if babble else everyone
    voices = [paths for _, paths in crowd if taken.isdisjoint(paths)]
    noises = {BABBLE: voices} if voices else {}
    if materials.noise:
        noises |= {name: [paths] for name, paths in find_sources(materials.noise, "noise").items()}
    if not noises:
        raise InputError(
            f"Every talker in {speech} is a target, so none is left for babble. "
            "Give --noise or --babble, or lower --scene talkers=N."
        )
    return talkers, noises


def _shuffled(sources: dict[str, list[str]], settings: SceneSettings) -> list[tuple[str, list[str]]]:
    return sorted(sources.items(), key=lambda source: _random(settings, source[0]).random())


def _random(settings: SceneSettings, *names: str) -> np.random.Generator:
    labels = [zlib.crc32(name.encode(errors="surrogateescape")) for name in names]
    return np.random.default_rng([settings.seed, *labels])


def _earlier_scenes(folder: str) -> list[Scene]:
    try:
        scenes = [
            Scene(**entry) for entry in json.loads(files.read_bytes(files.join(folder, MANIFEST)))["scenes"]
        ]
        return [scene for scene in scenes if ".." not in scene.id.split("/")]
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        for part in ("mixture", "target"):
            if files.is_folder(files.join(folder, part)):
                raise InputError(
                    f"{files.join(folder, part)} was not made by this command, and files in it could be "
                    "overwritten. Choose another output folder."
                ) from None
        return []
