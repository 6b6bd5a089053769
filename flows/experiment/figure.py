"""The paper's figure: SDR improvement against iteration, with a panel for each noise."""

import io

from rcscme.flows.experiment.dataset import BLIND
from rcscme.flows.experiment.tables import Tables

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


def draw_curves(tables: Tables) -> bytes:
    """A PNG. A method with no curve is a dashed level, and a dot marks each peak."""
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
