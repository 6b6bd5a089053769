"""The public array calls."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from rcscme.blocks import join_blocks, plan_blocks
from rcscme.em import iterate_em, wiener_filter
from rcscme.methods import DEFAULT_METHOD, find_method
from rcscme.scm import spatial_model
from rcscme.settings import Settings
from rcscme.signals import Block, Enhanced
from rcscme.steps import run_steps


def enhance(
    audio: np.ndarray,
    sample_rate: int,
    method: str = DEFAULT_METHOD,
    *,
    settings: Mapping[str, Any] | None = None,
) -> np.ndarray:
    """The talker in (samples, channels) audio, as (samples,)."""
    chosen = find_method(method)
    resolved = chosen.settings(settings)
    last = chosen.build(resolved)
    spans = plan_blocks(len(audio), sample_rate, resolved.blocks)

    @functools.lru_cache(maxsize=4)
    def result_of(index: int) -> Enhanced:
        return run_steps(last, Block(audio[spans[index]], sample_rate))

    joined = np.concatenate(list(join_blocks(spans, result_of)))
    return joined if resolved.audio.all_channels else joined[:, 0]


def extract_target(
    spectrogram: np.ndarray,
    demixing: np.ndarray,
    target: int,
    basis: str = "learned",
    iterations: int = 10,
    alpha: float = 0.1,
    beta: float = 1e-16,
) -> np.ndarray:
    """The EM and Wiener filter behind any demixing: (frequency, channel, frame) -> the target's image."""
    em = (
        Settings()
        .updated({"em": {"basis": basis, "iterations": iterations, "alpha": alpha, "beta": beta}})
        .em
    )
    model = spatial_model(spectrogram, demixing, target, np.zeros(spectrogram.shape[1]))
    variances = next(iterate_em(spectrogram, model, em, [em.iterations]))
    dry = wiener_filter(spectrogram, model, variances)
    return model.steering[:, :, None].astype(dry.dtype) * dry[:, None]
