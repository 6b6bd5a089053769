"""The files that an experiment leaves: its trials, its tables in Markdown and CSV, and its figure."""

import csv
import io
import json
import re
from collections.abc import Callable, Iterable, Sequence

import xarray as xr

from rcscme import __version__
from rcscme.flows.experiment.grid import OTHER_BASIS, published
from rcscme.flows.experiment.trials import BLIND, CHOICES, WITH_REFERENCE, Cell, Estimate, summarise
from rcscme.metrics.intervals import LEVEL
from rcscme.storage import files
from rcscme.storage.output.datasets import write_dataset

TABLES = "table.md"
PROPOSED = "rcscme"

# Okabe and Ito's colours, which stay apart for colour-blind readers.
_COLOURS = {
    "rcscme": "#D55E00",
    "rcscme-conventional": "#0072B2",
    "ilrma-fastmnmf": "#009E73",
    "fastmnmf": "#E69F00",
    "rcscme-plus": "#CC79A7",
    "mwf2": "#56B4E9",
    "ilrma": "#000000",
}


def write_outputs(folder: str, trials: xr.Dataset, account: dict) -> None:
    """Write them all. `account` is what experiment.json says of the run."""
    write_dataset(files.join(folder, "trials.zarr"), trials.assign_attrs(scene=account["scene"]))
    tables = Tables(trials)
    contents = {
        TABLES: tables.markdown().encode(errors="replace"),
        "table.csv": tables.csv().encode(errors="replace"),
        "curves.png": draw_curves(tables),
        "experiment.json": json.dumps({"version": __version__, **account}, indent=1).encode(),
    }
    for name, content in contents.items():
        files.write_bytes(files.join(folder, name), content)


class Tables:
    """The means of the trials, by method, noise and choice of output."""

    def __init__(self, trials: xr.Dataset) -> None:
        self.trials = trials
        self.noises: list[str] = trials.noise.values.tolist()
        self.variants: list[str] = trials.method.values.tolist()
        self.methods = [name for name in self.variants if "/" not in name]
        self.cells: dict[tuple[str, str, str], Cell] = {
            (method, noise, choice): summarise(trials, method, noise, choice)
            for choice in CHOICES
            for method in self.variants
            for noise in self.noises
        }

    def markdown(self) -> str:
        sizes, last = self.trials.sizes, self.trials.last_iteration
        both = f"peak / after {last} iterations"
        parts = [
            "# SDR improvement in dB",
            f"Each noise has {sizes['talker']} talker(s) x {sizes['direction']} direction(s) x "
            f"{sizes['seed']} seed(s). The figure after ± is half of a {LEVEL:.0%} interval over the scenes, "
            "with the seeds of a scene averaged first.",
            f"## Table 1: {both}",
            "The paper's figures, from other recordings and another room, are in brackets. The peak is that "
            "of the mean curve, so finding it takes references.",
            self._by_noise(self.methods, self._beside_paper),
            "## At the default iteration count",
            "No reference is used to stop or to choose. This is what `rcscme run` gives.",
            self._by_noise(self.methods, self._at_default, self._with_default),
            "## How often the blind choice was wrong",
            "The share of trials in which another output had a higher SDR than the one picked.",
            self._by_noise(self._choosers(), self._wrong_share),
            f"## With the right output (uses the reference): {both}",
            "Not a blind result: the reference picks the output. A method that makes no single choice is "
            "unchanged.",
            self._by_noise(self.methods, self._with_reference),
        ]
        if PROPOSED in self.methods and len(self.methods) > 1:
            others = [method for method in self.methods if method != PROPOSED]
            parts += [
                f"## Lead of `{PROPOSED}` over each method: {both}",
                "Paired differences, with the blind choice.",
                self._by_noise(others, lambda method, noise: self._difference(PROPOSED, method, noise)),
            ]
        if bases := self._basis_rows():
            parts += [
                f"## Learned against fixed basis at the same alpha: {both}",
                "The paper's two methods are the learned basis at alpha 0.1 and the fixed one at 2.5. "
                "Differences are paired.",
                _table(["alpha", "basis", *map(_escaped, self.noises)], bases),
            ]
        return "\n\n".join(parts) + "\n"

    def csv(self) -> str:
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        scores = ("peak", "last", "default")
        columns = [f"{score}{part}" for score in scores for part in ("", "_margin", "_iteration")]
        writer.writerow(["choice", "method", "noise", *columns, "published_peak", "published_last", "wrong"])
        for (method, noise, choice), cell in self.cells.items():
            numbers: list[float | None] = []
            for each in (cell.peak, cell.last, cell.default):
                numbers += [each.mean, each.margin, each.iteration] if each else [None] * 3
            numbers += [*(published(method, noise) if choice == BLIND else ()), None, None][:2]
            numbers.append(self._wrong(method, noise) if choice == BLIND else None)
            name = f"'{noise}" if noise.startswith(tuple("=+-@\t\r")) else noise  # not a formula
            writer.writerow([choice, method, name, *(None if n is None else round(n, 3) for n in numbers)])
        return text.getvalue()

    def _by_noise(
        self,
        methods: Iterable[str],
        cell: Callable[[str, str], str],
        label: Callable[[str], str] = "`{}`".format,
    ) -> str:
        rows = [[label(method), *(cell(method, noise) for noise in self.noises)] for method in methods]
        return _table(["method", *map(_escaped, self.noises)], rows)

    def _beside_paper(self, method: str, noise: str) -> str:
        figures = " / ".join(f"{figure:.1f}" for figure in published(method, noise))
        return _pair(self.cells[method, noise, BLIND]) + (f" [{figures}]" if figures else "")

    def _at_default(self, method: str, noise: str) -> str:
        return _number(self.cells[method, noise, BLIND].default)

    def _with_reference(self, method: str, noise: str) -> str:
        return _pair(self.cells[method, noise, WITH_REFERENCE])

    def _with_default(self, method: str) -> str:
        count = self.cells[method, self.noises[0], BLIND].default.iteration
        return f"`{method}`" + ("" if count is None else f" ({count} iterations)")

    def _wrong(self, method: str, noise: str) -> float | None:
        wrong = self.trials.wrong_choice.sel({"method": method, "noise": noise})
        return None if wrong.isnull().all() else float(wrong.mean())

    def _wrong_share(self, method: str, noise: str) -> str:
        return f"{self._wrong(method, noise):.1%}"

    def _choosers(self) -> list[str]:
        """List the methods that choose for themselves; the rest repeat ILRMA's choice."""
        own = [name for name in self.methods if name in ("ilrma", "auxiva", "fastmnmf", "mnmf")]
        rest = [
            name for name in self.methods if name not in own and self._wrong(name, self.noises[0]) is not None
        ]
        return own if "ilrma" in own else rest[:1] + own

    def _difference(self, first: str, second: str, noise: str) -> str:
        a, b = self.cells[first, noise, BLIND], self.cells[second, noise, BLIND]
        differences = (a.peak - b.peak, (a.last or a.peak) - (b.last or b.peak))
        return " / ".join(_number(each, "+.2f") for each in differences)

    def _basis_rows(self) -> list[list[str]]:
        rows = []
        for method, basis in OTHER_BASIS.items():
            if method in self.methods:
                alpha, other = f"{float(self.trials.alpha.loc[method]):g}", f"{method}/{basis}"
                learned, fixed = (other, method) if basis == "learned" else (method, other)
                for label, name in (("learned", learned), ("fixed", fixed)):
                    rows.append(
                        [alpha, label, *(_pair(self.cells[name, noise, BLIND]) for noise in self.noises)]
                    )
                gains = (self._difference(learned, fixed, noise) for noise in self.noises)
                rows.append([alpha, "learned - fixed", *gains])
        return rows


def draw_curves(tables: Tables) -> bytes:
    """Draw the paper's figure as a PNG: SDR improvement against iteration, with a panel for each noise."""
    from matplotlib.figure import Figure

    columns = min(len(tables.noises), 4)
    rows = -(-len(tables.noises) // columns)
    figure = Figure(figsize=(max(2.6 * columns, 6), 3 * rows + 0.6), layout="constrained")
    panels = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    shown = [method for method in _COLOURS if method in tables.methods] or tables.methods
    for panel, noise in zip(panels, tables.noises, strict=False):
        for index, method in enumerate(shown):
            cell = tables.cells[method, noise, BLIND]
            style = {"color": _COLOURS.get(method, f"C{index}"), "label": method}
            if cell.curve:
                panel.plot([at.iteration for at in cell.curve], [at.mean for at in cell.curve], **style)
                panel.plot(cell.peak.iteration, cell.peak.mean, "o", color=style["color"], markersize=4)
            else:
                panel.axhline(cell.peak.mean, linestyle="--", linewidth=1.1, **style)
        panel.set_title(noise, parse_math=False)
        panel.set(xscale="log", xlabel="Iteration", xlim=(1, tables.trials.last_iteration * 1.15))
        panel.xaxis.set_major_formatter("{x:g}")
        panel.grid(alpha=0.25)
    for panel in panels[::columns]:
        panel.set_ylabel("SDR improvement (dB)")
    for panel in panels[len(tables.noises) :]:
        panel.remove()
    handles = panels[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=max(3, 2 * columns), frameon=False, fontsize=9)
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=100, metadata={"Software": None})
    return image.getvalue()


def _number(estimate: Estimate, form: str = ".1f") -> str:
    margin = estimate.margin
    return f"{estimate.mean:{form}}" + ("" if margin is None else f" ±{margin:{form.lstrip('+')}}")


def _pair(cell: Cell) -> str:
    return " / ".join(_number(each) for each in (cell.peak, cell.last) if each)


def _escaped(name: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&!])", r"\\\1", " ".join(name.split()))


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))
