import subprocess
import sys
import warnings

import numpy as np
import pytest

from rcscme import InputError, enhance, extract_target
from tests.scenes import scene, snr_db


@pytest.fixture(scope="module")
def pcm():
    return np.round(scene(seconds=1)[0] * 32768).astype(np.int16)


def test_a_healthy_recording_is_improved_without_a_warning():
    audio, talker = scene(seconds=4)
    with warnings.catch_warnings(action="error"):
        output = enhance(audio, 16000)
    assert (output.shape, output.dtype) == (talker.shape, np.float32)
    assert snr_db(output, talker) > 6


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "form",
    [
        lambda pcm: pcm,
        lambda pcm: pcm.astype(">i2"),
        lambda pcm: pcm.astype(np.int32) << 16,
        lambda pcm: (pcm.astype(np.int32) + 32768).astype(np.uint16),
        lambda pcm: pcm / np.float32(32768),
        lambda pcm: np.asfortranarray(pcm / np.float32(32768)),
        lambda pcm: (pcm / 32768).tolist(),
    ],
)
def test_every_form_of_the_same_samples_gives_the_same_bits_and_is_left_alone(pcm, form):
    audio = form(pcm)
    before = np.array(audio)
    np.testing.assert_array_equal(enhance(audio, 16000.0, "rcscme"), enhance(pcm / 32768, 16000, "rcscme"))
    np.testing.assert_array_equal(audio, before)


@pytest.mark.parametrize(
    ("form", "words"),
    [
        (lambda pcm: pcm.T, "transposed"),
        (lambda pcm: list(pcm.T), "transposed"),
        (lambda pcm: pcm[:, 0], "mono"),
        (lambda pcm: pcm[:, :1], "mono"),
        (lambda pcm: pcm[:0], "empty"),
        (lambda pcm: pcm[:2], "too short"),
        (lambda pcm: pcm[None], "samples, channels"),
        (lambda pcm: pcm * 1j, "complex"),
        (lambda pcm: pcm > 0, "must hold numbers"),
        (lambda pcm: None, "must hold numbers"),
        (lambda pcm: [[1, 2], [3]], "not a regular array"),
        (lambda pcm: "talk.wav", "not a path"),
    ],
)
def test_unusable_audio_is_refused(pcm, form, words):
    with pytest.raises(InputError, match=words):
        enhance(form(pcm), 16000)


@pytest.mark.parametrize("rate", [0, -16000, 16, 44100.5, np.nan, np.inf, 10**400, None, "16000", True])
def test_an_unusable_rate_is_refused(pcm, rate):
    with pytest.raises(InputError, match="sample rate"):
        enhance(pcm, rate)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        ({"method": "rcsme"}, "Did you mean 'rcscme'"),
        ({"settings": {"em.iteration": 3}}, "Did you mean 'em.iterations'"),
        ({"settings": "em.iterations=3"}, "must be a mapping"),
    ],
)
def test_a_mistyped_call_is_refused(pcm, call, words):
    with pytest.raises(InputError, match=words):
        enhance(pcm, 16000, **call)


def test_the_array_call_loads_none_of_the_pipeline():
    script = (
        "import sys, numpy, rcscme;"
        "rcscme.enhance(numpy.random.default_rng(0).normal(size=(8000, 2)), 16000);"
        "print(*sys.modules)"
    )
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert {"numpy", "prefect", "xarray", "zarr"} & set(loaded.split()) == {"numpy"}


@pytest.fixture
def call():
    random = np.random.default_rng(0)
    spectrogram, demixing = (random.normal(size=(5, 3, size, 2)) @ [1, 1j] for size in (40, 3))
    return {"spectrogram": spectrogram, "demixing": demixing, "target": 1}


@pytest.mark.parametrize("precision", [np.complex64, np.complex128])
def test_extract_target_keeps_shape_and_precision_and_leaves_its_inputs_alone(call, precision):
    call["spectrogram"] = call["spectrogram"].astype(precision)
    before = {name: np.copy(value) for name, value in call.items()}
    image = extract_target(**call)
    assert (image.shape, image.dtype) == ((5, 3, 40), precision)
    np.testing.assert_equal(call, before)


@pytest.mark.filterwarnings("error")
def test_extract_target_keeps_an_empty_band_and_silent_frames_silent(call):
    call["spectrogram"][2] = call["spectrogram"][:, :, :7] = 0
    np.testing.assert_array_equal(extract_target(**call) != 0, call["spectrogram"] != 0)


@pytest.mark.parametrize(
    ("name", "spoil", "words"),
    [
        ("spectrogram", np.abs, "is real"),
        ("spectrogram", lambda value: value[0], "frequency, channel, frame"),
        ("spectrogram", lambda value: value.mT, "Transpose"),
        ("spectrogram", lambda value: value * np.nan, "spectrogram has NaN"),
        ("demixing", lambda value: value[1:], r"needs \(5, 3, 3\)"),
        ("demixing", lambda value: value + np.inf, "demixing has NaN or infinite"),
        ("demixing", lambda value: value[:, [0, 1, 1]], "singular at 5 of 5"),
        ("demixing", lambda value: value * (np.arange(5) != 3)[:, None, None], "first at index 3"),
        ("target", lambda value: 3, "0 to 2"),
        ("target", lambda value: -1, "0 to 2"),
        ("target", lambda value: 0.5, "whole number"),
        ("basis", lambda value: "free", "learned, fixed"),
        ("iterations", lambda value: -1, "iterations must be"),
        ("alpha", lambda value: np.nan, "alpha must be"),
    ],
)
def test_extract_target_refuses_unusable_arguments(call, name, spoil, words):
    with pytest.raises(InputError, match=words):
        extract_target(**call | {name: spoil(call.get(name))})
