"""Whisper and the other speech-to-text models of transformers: finding, fetching and running them."""

import functools
import hashlib
import json
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from rcscme.errors import InputError, describe
from rcscme.metrics.languages import ENGLISH, language_code
from rcscme.metrics.networks import NETWORK_RATE, at_speech_level, require, without_loop

# The hub's client reports usage unless this is set before it is imported. A user's own value wins.
os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")

DEFAULT_MODEL = "openai/whisper-small"  # the largest that a worker on one core runs in about real time
WHISPER_VERSION = 1  # raise it when the same audio and weights give another hypothesis

_SETTINGS = ["*.json", "*.txt", "*.model"]
_WEIGHTS = ("model.safetensors", "pytorch_model.bin")  # in order of preference
_TORCH_BYTES = 800 * 2**20  # the libraries, and the activations of one utterance
_UNFETCHED_BYTES = 2**30  # weights that are not here yet are taken to be like the default's
_TOKENS_A_SECOND, _SPARE_TOKENS = 20, 12  # Whisper spells some scripts byte by byte


@dataclass(frozen=True)
class SpeechModel:
    """A model on the Hugging Face hub or in a folder. Small enough to send to a worker."""

    name: str  # on the hub, or the folder's absolute path
    revision: str = ""  # the hub's commit, or a hash of the folder; empty until it is on this machine

    @classmethod
    def find(cls, name: str) -> "SpeechModel":
        """Look for a folder or `OWNER/NAME[@REVISION]` on this machine, without using the network."""
        _require_packages()
        if (folder := Path(name).expanduser()).is_dir():
            _check_settings(folder, name)
            if not (weights := _weights(folder)):
                raise InputError(f"The folder {name} lacks the model's weights, {' or '.join(_WEIGHTS)}.")
            return cls(str(folder.absolute()), _hash([*sorted(folder.glob("*.json")), *weights]))
        from huggingface_hub.utils import validate_repo_id

        try:
            validate_repo_id(name.partition("@")[0])
        except ValueError:
            raise InputError(
                f"--asr-model takes a folder, or a name on the Hugging Face hub such as {DEFAULT_MODEL}. "
                f"{name!r} is neither."
            ) from None
        snapshot = cls(name)._folder()
        return cls(name, snapshot.name if snapshot else "")

    def fetch(self, say: Callable[[str], None]) -> "SpeechModel":
        """Download the model unless it is here, and return it with its revision."""
        if self.revision:
            return self
        say(f"Fetching {self.name} from the Hugging Face hub. It is kept for later runs.")
        # The weights come last, so that a model which has them is whole.
        folder = self._download(_SETTINGS)
        _check_settings(folder, self.name)
        for weights in _WEIGHTS:
            stem, suffix = weights.split(".")
            if _weights(folder := self._download([weights, f"{stem}-*.{suffix}"])):
                return replace(self, revision=folder.name)
        raise InputError(f"{self.name} has no weights that transformers can load: {' or '.join(_WEIGHTS)}.")

    @property
    def identity(self) -> tuple[str, ...]:
        """What its hypotheses are cached under. A folder is known by its content, so it can be moved."""
        return str(WHISPER_VERSION), "" if os.path.isabs(self.name) else self._repository, self.revision

    @property
    def memory_bytes(self) -> int:
        """What one worker needs to run it, in single precision."""
        if (folder := self._folder()) is None:
            return _TORCH_BYTES + _UNFETCHED_BYTES
        config = _read_json(folder / "config.json")
        is_half = (config.get("dtype") or config.get("torch_dtype")) in ("float16", "bfloat16")
        return _TORCH_BYTES + (1 + is_half) * sum(file.stat().st_size for file in _weights(folder))

    def check(self) -> Path:
        """Return the model's folder, or refuse a machine that lacks the model or its packages."""
        _require_packages()
        if (folder := self._folder()) is None:
            raise InputError(
                f"The model {self.name} is not on this machine. Set HF_HOME to a folder that all machines "
                "share, or give --asr-model such a folder."
            )
        return folder

    def check_language(self, language: str) -> None:
        """Refuse a language that the model's settings say it does not know."""
        if folder := self._folder():
            _language_token(_read_json(folder / "generation_config.json"), language, self.name)

    def recognise(self, samples: np.ndarray, language: str | None) -> tuple[str, str | None]:
        """Transcribe one utterance at 16 kHz. Return the text, and the language if the model tells it."""
        import torch

        if (audio := at_speech_level(samples)) is None:
            return "", language
        processor, model = _load(self)
        inputs = processor(audio=audio, sampling_rate=NETWORK_RATE, return_tensors="pt").to(model.device)
        with torch.inference_mode():
            if not model.config.is_encoder_decoder:
                return processor.batch_decode(model(**inputs).logits.argmax(-1))[0], language
            options: dict[str, Any] = dict(inputs)
            if model.config.model_type == "whisper":
                options, language = self._whisper_options(model, inputs["input_features"], language)
            most = int(_TOKENS_A_SECOND * len(audio) / NETWORK_RATE) + _SPARE_TOKENS
            tokens = model.generate(**options, max_new_tokens=most, num_beams=1, do_sample=False)[0].tolist()
        tokens = without_loop(tokens) if len(tokens) >= most else tokens
        return processor.batch_decode([tokens], skip_special_tokens=True)[0], language

    def _whisper_options(self, model: Any, features: Any, language: str | None) -> tuple[dict[str, Any], str]:
        """Run the encoder once, for both the language and the words."""
        options = {"encoder_outputs": model.get_encoder()(features)}
        settings = model.generation_config.to_dict()
        if token := language and _language_token(settings, language, self.name):
            return options | {"language": token, "task": "transcribe"}, language or ""
        if not settings.get("lang_to_id"):
            return options, language or ENGLISH
        detected = int(model.detect_language(**options)[0])
        token = next(name for name, number in settings["lang_to_id"].items() if number == detected)
        return options | {"language": token, "task": "transcribe"}, language_code(token.strip("<|>")) or ""

    @property
    def _repository(self) -> str:
        return self.name.partition("@")[0]

    def _folder(self) -> Path | None:
        """Find the whole model on this machine."""
        if os.path.isabs(self.name):
            return Path(self.name) if _weights(Path(self.name)) else None
        from huggingface_hub import try_to_load_from_cache

        revision = self.revision or self.name.partition("@")[2] or None
        config = try_to_load_from_cache(self._repository, "config.json", revision=revision)
        folder = Path(config).parent if isinstance(config, str) else None
        return folder if folder and _weights(folder) and _hears_speech(folder) else None

    def _download(self, patterns: list[str]) -> Path:
        from huggingface_hub import errors, snapshot_download

        revision = self.name.partition("@")[2] or None
        try:
            return Path(snapshot_download(self._repository, revision=revision, allow_patterns=patterns))
        except (errors.RepositoryNotFoundError, errors.RevisionNotFoundError):
            raise InputError(
                f"{self.name} is neither a folder nor a model that the Hugging Face hub offers you. Check "
                "the name. For a private or gated model, log in with: hf auth login"
            ) from None
        except Exception as error:  # each of the hub's transports has errors of its own
            cause = describe(error.__cause__ if isinstance(error.__cause__, Exception) else error)
            raise InputError(
                f"{self.name} cannot be fetched from the Hugging Face hub ({cause.splitlines()[0]}). Check "
                "the name and the network, or fetch it elsewhere with: "
                f"hf download {self._repository} --local-dir FOLDER, and give --asr-model FOLDER."
            ) from None


@functools.lru_cache(maxsize=1)
def _load(wanted: SpeechModel) -> tuple[Any, Any]:
    """Load the processor and the model, once in each worker. No code of the model's own is run."""
    import torch
    import transformers

    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    torch.set_num_threads(1)  # a run has a worker for each core
    folder = wanted.check()
    safely: dict[str, Any] = {"local_files_only": True, "trust_remote_code": False}
    generates = transformers.AutoConfig.from_pretrained(folder, **safely).is_encoder_decoder
    kind = transformers.AutoModelForSpeechSeq2Seq if generates else transformers.AutoModelForCTC
    model = kind.from_pretrained(folder, dtype=torch.float32, **safely).to(_device()).eval()
    return transformers.AutoProcessor.from_pretrained(folder, **safely), model


def _device() -> str:
    """Choose a GPU where there is one. The workers of a machine spread over its GPUs."""
    import torch

    if torch.cuda.is_available():
        return f"cuda:{os.getpid() % torch.cuda.device_count()}"
    return "mps" if torch.backends.mps.is_available() else "cpu"


def _language_token(settings: dict[str, Any], language: str, model: str) -> str | None:
    """Find Whisper's token for a language. A model that is not told the language has none."""
    tokens = {language_code(token.strip("<|>")): token for token in settings.get("lang_to_id") or ()}
    known = tokens or ([ENGLISH] if settings.get("is_multilingual") is False else [language])
    if language not in known:
        raise InputError(f"{model} does not know the language {language!r}. Choose another --asr-model.")
    return tokens.get(language)


def _require_packages() -> None:
    require("--asr whisper", "whisper", "torch", "transformers")


def _hears_speech(folder: Path) -> bool:
    """Tell whether the folder has the settings of both a reader of 16 kHz audio and a writer of text."""
    audio = _read_json(folder / "preprocessor_config.json")
    audio = audio or _read_json(folder / "processor_config.json").get("feature_extractor", {})
    writes = any((folder / name).is_file() for name in ("tokenizer_config.json", "tokenizer.json"))
    return audio.get("sampling_rate") == NETWORK_RATE and writes and (folder / "config.json").is_file()


def _check_settings(folder: Path, name: str) -> None:
    if not _hears_speech(folder):
        raise InputError(
            f"{name} is not a speech-to-text model of transformers for 16 kHz. It needs the files that "
            "save_pretrained writes, for both the model and its processor."
        )


def _weights(folder: Path) -> list[Path]:
    """List the files of the weights, or none unless all are there."""
    for name in _WEIGHTS:
        shards = _read_json(folder / f"{name}.index.json").get("weight_map", {}).values()
        files = [folder / each for each in sorted(set(shards)) or [name]]
        if all(file.is_file() for file in files):
            return files
    return []


def _read_json(file: Path) -> dict[str, Any]:
    try:
        return json.loads(file.read_bytes())
    except FileNotFoundError:
        return {}
    except (OSError, ValueError) as error:
        raise InputError(f"{file} cannot be read ({describe(error)}). Fetch the model again.") from None


def _hash(files: list[Path]) -> str:
    whole = hashlib.sha256()
    for file in files:
        with file.open("rb") as opened:
            whole.update(hashlib.file_digest(opened, "sha256").digest())
    return whole.hexdigest()[:16]
