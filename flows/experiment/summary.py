"""Means and confidence intervals over the trials."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from rcscme.metrics.intervals import interval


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
        """The paired difference."""
        return Estimate(self.scenes - other.scenes)


@dataclass(frozen=True)
class Cell:
    """One method under one noise. For a method with no curve, the peak is its only score."""

    peak: Estimate  # of the mean curve, not the mean of each trial's peak
    last: Estimate | None
    default: Estimate
    curve: tuple[Estimate, ...]


def summarise(trials: xr.Dataset, method: str, noise: str, choice: str) -> Cell:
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
