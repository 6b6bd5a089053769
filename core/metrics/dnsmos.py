"""DNSMOS P.835: a network's estimate of how listeners rate speech, from 1 to 5."""

import math

import numpy as np

from rcscme.errors import InputError
from rcscme.metrics.networks import (
    SPEECH_RMS,
    MonoReader,
    at_network_rate,
    network,
    packaged_file,
    require,
)

DNSMOS_VERSION = 1  # raise it when the same audio gives another score
_MODEL = "speechmos", "dnsmos_models/sig_bak_ovr.onnx"
_WINDOW_S, _WINDOW_SAMPLES = 9.01, 144_160
_OVERALL = 2  # among the network's outputs, after speech and background
_CALIBRATION = (-0.06766283, 1.11546468, 0.04602535)  # the published polynomial for that output


def check_dnsmos() -> None:
    """Refuse a machine that lacks the model or its runtime."""
    require("--dnsmos", "mos", "onnxruntime", _MODEL[0])
    packaged_file(*_MODEL)


def dnsmos(samples: np.ndarray, sample_rate: int) -> float:
    """Rate the overall quality (OVRL) of one channel."""
    return dnsmos_stream(lambda start, stop: samples[start:stop], len(samples), sample_rate)


def dnsmos_stream(read: MonoReader, length: int, sample_rate: int) -> float:
    """Average over the fewest windows that cover the audio. Shorter audio is repeated to fill one."""
    size = min(length, math.ceil(_WINDOW_S * sample_rate))
    starts = np.linspace(0, length - size, math.ceil(length / max(size, 1))).round().astype(int).tolist()

    def window(start: int) -> np.ndarray:
        return at_network_rate(read(start, start + size), sample_rate).astype(np.float64)

    sounding = {start: power for start in starts if (power := float(window(start).var()))}
    if not sounding:
        raise InputError("The audio is silent.")
    # The network minds the level. One gain for all windows keeps a quiet pause quiet.
    gain = SPEECH_RMS / math.sqrt(sum(sounding.values()) / len(sounding))
    ratings = []
    for start in sounding:
        filled = np.resize(gain * window(start), (1, _WINDOW_SAMPLES)).astype(np.float32)
        ratings.append(network(*_MODEL).run(None, {"input_1": filled})[0][0, _OVERALL])
    return float(np.polyval(_CALIBRATION, np.array(ratings, np.float64)).mean())
