"""All trials as one labelled Dataset, and their means with confidence intervals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from rcscme.flows.simulation.scenes import Scene
from rcscme.metrics.intervals import interval
from rcscme.tasks.experiment.trial import SceneScores, default_stop, scored_stops
from rcscme.tasks.experiment.variants import Variant

SCENE = ("noise", "talker", "direction")
BLIND, WITH_REFERENCE = CHOICES = ("blind", "reference")


def gather_trials(scores: Mapping[Scene, SceneScores], variants: Sequence[Variant], last: int) -> xr.Dataset:
    """Label the scores of all scenes. `last` is the iteration count that the tables set beside the peak."""
    labels = {axis: list(dict.fromkeys(getattr(scene, axis) for scene in scores)) for axis in SCENE}
    seeds = len(next(iter(scores.values())).trials)
    own_stops, defaults = [scored_stops(each, last) for each in variants], list(map(default_stop, variants))
    stops = sorted({stop for own in own_stops for stop in own})
    input_sdr = np.full([len(labels[axis]) for axis in SCENE], np.nan)
    wrong = np.full((*input_sdr.shape, seeds, len(variants)), np.nan)
    at_default = np.full((*wrong.shape, len(CHOICES)), np.nan)
    curves = np.full((*at_default.shape, len(stops)), np.nan)
    for scene, scored in scores.items():
        place = tuple(labels[axis].index(getattr(scene, axis)) for axis in SCENE)
        input_sdr[place] = scored.input_sdr
        for seed, row in np.ndindex(seeds, len(variants)):
            found, own, at = scored.trials[seed][row], own_stops[row], (*place, seed, row)
            gains = np.array([found.blind, found.with_reference]) - scored.input_sdr
            wrong[at] = found.wrong
            at_default[at] = gains[:, own.index(defaults[row] or 0) if own else 0]
            if own:
                curves[at][:, np.searchsorted(stops, own)] = gains
    trial = (*SCENE, "seed", "method")
    return xr.Dataset(
        {
            "input_sdr": (SCENE, input_sdr, _described("SDR of microphone 0")),
            "sdr_improvement": ((*trial, "choice"), at_default, _described("with the method's own settings")),
            "curve": (
                (*trial, "choice", "iteration"),
                curves,
                _described("SDR improvement; NaN if not scored"),
            ),
            "wrong_choice": (trial, wrong, {"description": "1 where another output has a higher SDR"}),
            "default_iterations": ("method", np.array(defaults, float)),
            "alpha": ("method", [variant.settings.em.alpha for variant in variants]),
        },
        {
            **{axis: np.array(names, object) for axis, names in labels.items()},
            "seed": np.arange(seeds),
            "method": np.array([variant.name for variant in variants], object),
            "choice": np.array(CHOICES, object),
            "iteration": np.array(stops, int),
        },
        {"last_iteration": last},
    )


def _described(description: str) -> dict[str, str]:
    return {"units": "dB", "description": description}


@dataclass(frozen=True)
class Estimate:
    """A value for each scene. Seeds repeat a scene, so they are averaged and do not narrow the interval."""

    scenes: np.ndarray
    iteration: int | None = None

    @property
    def mean(self) -> float:
        return float(self.scenes.mean())

    @property
    def margin(self) -> float | None:
        """Half of Student's interval for the mean; None for a single scene."""
        return interval(self.scenes).margin

    def __sub__(self, other: "Estimate") -> "Estimate":
        """Take the paired difference."""
        return Estimate(self.scenes - other.scenes)


@dataclass(frozen=True)
class Cell:
    """One method under one noise. For a method with no curve, the peak is its only score."""

    peak: Estimate  # of the mean curve, not the mean of each trial's peak
    last: Estimate | None
    default: Estimate
    curve: tuple[Estimate, ...]


def summarise(trials: xr.Dataset, method: str, noise: str, choice: str) -> Cell:
    """Average one method under one noise over the scenes."""
    chosen = trials.sel({"method": method, "noise": noise, "choice": choice})
    stop = float(chosen.default_iterations)
    default = Estimate(_by_scene(chosen.sdr_improvement), None if np.isnan(stop) else int(stop))
    if default.iteration is None:
        return Cell(default, None, default, ())
    scored = chosen.curve.dropna("iteration", how="all")
    curve = {
        int(at): Estimate(_by_scene(scored.sel(iteration=at)), int(at)) for at in scored.iteration.values
    }
    peak = max(curve.values(), key=lambda point: point.mean)
    return Cell(peak, curve[trials.last_iteration], default, tuple(curve.values()))


def _by_scene(scores: xr.DataArray) -> np.ndarray:
    return scores.transpose(..., "seed").values.mean(-1).ravel()
