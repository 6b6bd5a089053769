"""Models of transformers. The slow tests fetch whisper-tiny; the others use a made-up model or hub."""

import json
import os
import shutil
import socket
import subprocess
import sys

import numpy as np
import pytest
import soundfile

from rcscme import InputError
from rcscme.metrics.recognition import transcribe, transcribe_stream
from rcscme.metrics.scorers import Scorers
from rcscme.metrics.wer import word_errors

TINY = "openai/whisper-tiny"


@pytest.fixture
def folder(tmp_path):
    """The files of an English-only model with 1 MB of weights in half precision."""
    settings = {
        "config": {"dtype": "float16"},
        "generation_config": {"is_multilingual": False},
        "preprocessor_config": {"sampling_rate": 16000},
        "tokenizer_config": {},
    }
    (model := tmp_path / "model").mkdir()
    for name, content in settings.items():
        (model / f"{name}.json").write_text(json.dumps(content))
    (model / "model.safetensors").write_bytes(bytes(2**20))
    return model


def find(model, language=None):
    return Scorers.find("whisper", False, str(model), language)


def test_a_folder_is_known_by_its_content_and_its_memory_by_its_weights(folder, tmp_path):
    first = find(folder).fetch(pytest.fail)
    assert find(shutil.copytree(folder, tmp_path / "moved")).depend_on("a") == first.depend_on("a")
    assert first.depend_on("a", "de") != first.depend_on("a", "fr")
    memory = first.memory_bytes
    (folder / "model.safetensors").write_bytes(bytes(2 * 2**20))
    assert find(folder).depend_on("a") != first.depend_on("a")
    assert find(folder).memory_bytes == memory + 2 * 2**20


@pytest.mark.parametrize(
    ("missing", "cause"),
    [("model.safetensors", "lacks the model's weights"), ("preprocessor_config.json", "not a speech")],
)
def test_a_folder_without_a_whole_speech_model_is_refused(folder, missing, cause):
    (folder / missing).unlink()
    with pytest.raises(InputError, match=cause):
        find(folder)


@pytest.mark.parametrize(
    ("asked", "cause"),
    [
        (("whisper", False, "./no/such/folder"), "is neither"),
        (("whisper", False, "model", "German"), "does not know the language 'de'"),
        (("whisper", False, "model", "qq"), "not a known language"),
        (("moonshine", False, None, "de"), "English only"),
        (("moonshine", False, "model"), "chooses the model of --asr whisper"),
        ((None, True, None, "de"), "Add --asr"),
    ],
)
def test_flags_that_do_not_go_together_are_refused(folder, monkeypatch, asked, cause):
    monkeypatch.chdir(folder.parent)
    with pytest.raises(InputError, match=cause):
        Scorers.find(*asked)


def test_only_fetching_uses_the_network_and_it_says_what_to_do_without_one(tmp_path):
    script = """
import os, sys
from rcscme import InputError
from rcscme.metrics.scorers import Scorers
connected = []
sys.addaudithook(lambda event, details: event == "socket.connect" and connected.append(details))
scorers = Scorers.find("whisper", False)
assert scorers.memory_bytes > 2**30 and not connected and "torch" not in sys.modules
assert os.environ["HF_HUB_DISABLE_TELEMETRY"] == "1"
try:
    scorers.fetch(print)
except InputError as error:
    print(error)
"""
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        plain = {k: v for k, v in os.environ.items() if not k.startswith("HF_") and "proxy" not in k.lower()}
        hub = {"HF_HOME": str(tmp_path), "HF_ENDPOINT": f"http://127.0.0.1:{closed.getsockname()[1]}"}
        done = subprocess.run([sys.executable, "-c", script], env=plain | hub, capture_output=True, text=True)
    assert "openai/whisper-small cannot be fetched" in done.stdout, done.stderr
    assert "--asr-model FOLDER" in done.stdout


@pytest.mark.slow
def test_whisper_detects_the_language_obeys_a_given_one_and_is_fetched_once(data):
    fetched = find(TINY).fetch(lambda line: None)
    assert len(fetched.recogniser.model.revision) == 40
    assert find(TINY).fetch(pytest.fail) == fetched
    samples, rate = soundfile.read(data / "languages/es-003.ogg")
    heard = transcribe_stream(lambda at, to: 1e-3 * samples[at:to], len(samples), rate, fetched.recogniser)
    said = "esto parece tener sentido ya que en la tierra no se percibe su movimiento ¿cierto?"
    assert heard.language == "es"
    assert word_errors(said, heard.text, "es").errors <= 3
    assert word_errors(said, transcribe(samples, rate, fetched.recogniser, "ru"), "es").errors > 10
    assert transcribe(np.zeros(rate), rate, fetched.recogniser) == ""


@pytest.mark.slow
def test_a_ctc_model_in_a_folder_is_decoded(tmp_path):
    import torch
    import transformers

    (tmp_path / "vocab.json").write_text(json.dumps({"<pad>": 0, "|": 1, "A": 2, "<unk>": 3}))
    tokenizer = transformers.Wav2Vec2CTCTokenizer(str(tmp_path / "vocab.json"))
    transformers.Wav2Vec2Processor(transformers.Wav2Vec2FeatureExtractor(), tokenizer).save_pretrained(
        tmp_path
    )
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 1, "conv_dim": [8] * 7}
    model = transformers.Wav2Vec2ForCTC(
        transformers.Wav2Vec2Config(vocab_size=4, num_hidden_layers=1, **sizes)
    )
    model.lm_head.bias.data = torch.tensor([0.0, 0, 100, 0])  # every frame is an A
    model.save_pretrained(tmp_path)
    assert transcribe(np.random.default_rng(0).standard_normal(8000), 16000, find(tmp_path).recogniser) == "A"
