"""A second recogniser, on which nothing was tuned. It needs torch and transformers.

python -m benchmarks.recognition held-out --judges benchmarks/recognition/wav2vec2.py
"""

import functools
from typing import Any

import numpy as np
import torch
from transformers import AutoModelForCTC, AutoProcessor

from rcscme.metrics import dnsmos as mos
from rcscme.metrics.wer import word_errors
from tests.mixtures import RATE

__all__ = ["dnsmos", "transcribe", "word_errors"]
MODEL = "facebook/wav2vec2-base-960h"


@functools.cache
def _recogniser() -> tuple[Any, Any]:
    return AutoProcessor.from_pretrained(MODEL), AutoModelForCTC.from_pretrained(MODEL)


def transcribe(samples: np.ndarray) -> str:
    processor, model = _recogniser()
    with torch.inference_mode():
        logits = model(**processor(samples, sampling_rate=RATE, return_tensors="pt")).logits
    return processor.decode(logits[0].argmax(-1))


def dnsmos(samples: np.ndarray) -> list[float]:
    return [mos.dnsmos(samples, RATE)]
