"""rcscme inspect"""

from typing import TYPE_CHECKING, Annotated

import typer

from rcscme.errors import InputError

if TYPE_CHECKING:
    import xarray as xr


def command(
    folder: Annotated[str, typer.Argument(metavar="DIR", help="A run's output folder.")],
    recording: Annotated[str, typer.Argument(metavar="ID", help="An id from its results.csv.")],
    block: Annotated[
        int, typer.Option(metavar="N", min=0, help="Which block of a long recording, counted from 0.")
    ] = 0,
) -> None:
    """Show one recording's stages: dimensions, ILRMA's convergence, the choice of talker, and the stores.

    Exit status: 0, 1 if a store is damaged, 2 if the run does not know the recording.

    Example: rcscme inspect out meeting-07
    """
    from rcscme.cli.console import count, out
    from rcscme.storage.cache.stages import open_output

    with open_output(folder) as output:
        steps = output.steps(recording)
    blocks = 1 + max(step.block for step in steps)
    if block >= blocks:
        raise InputError(f"{recording!r} has {count(blocks, 'block')}. Give --block 0 to {blocks - 1}.")
    which = f", block {block} of 0 to {blocks - 1} (--block shows another)" if blocks > 1 else ""
    out.print(f"{recording}{which}", style="bold")

    steps = [step for step in steps if step.block == block or step.stage == "evaluation"]
    damaged, absent = False, []
    for step in steps:
        try:
            # Of the steps that were not kept, the one that names each stage is computed.
            facts = _facts(step.read()) if step.stored or step.name == step.stage else []
        except InputError as error:
            facts, damaged = [("unreadable", str(error))] * step.stored, damaged or step.stored
        if not facts:
            absent.append(step.name)
            continue
        out.print(
            f"\n{step.name}" + (f" (stage {step.stage})" if step.name != step.stage else ""), style="bold"
        )
        for label, text in [*facts, ("store", step.location if step.stored else "none; computed just now")]:
            out.print(f"  {label:<20}{text}")
    if absent:
        out.print(f"\nNot stored: {', '.join(absent)}. 'rcscme run --keep all' stores every step.")
    if damaged:
        raise typer.Exit(1)


def _facts(dataset: "xr.Dataset") -> list[tuple[str, str]]:
    """Labels and texts. An empty label continues the one above."""
    facts = []
    if dataset.sizes:
        facts.append(("dimensions", ", ".join(f"{axis} {size}" for axis, size in dataset.sizes.items())))
    for name, array in dataset.data_vars.items():
        if array.ndim == 0:
            facts.append((str(name), f"{array.item():.3f}"))
        elif name not in ("cost", "target_score"):
            facts.append((str(name), f"({', '.join(map(str, array.dims))}) {array.dtype}"))
    if "cost" in dataset:
        facts += _under("convergence", _convergence(dataset["cost"]))
    if "target_score" in dataset:
        lines = [
            f"output {source:<3} score {score:9.4f}" + "  <- the talker" * (source == dataset.attrs["target"])
            for source, score in enumerate(dataset["target_score"].values)
        ]
        facts += _under("candidate targets", lines)
    for name in ("start_s", "reference_channel", "input_snr_db", "confidence"):
        if name in dataset.attrs:
            facts.append((name, f"{dataset.attrs[name]:{'g' if name == 'start_s' else '.3g'}}"))
    return facts + _under("notes", list(dataset.attrs.get("notes", ())))


def _convergence(cost: "xr.DataArray") -> list[str]:
    iterations, values = cost[cost.dims[0]].values, cost.values
    lines = [f"iteration {at:<4} cost {value:9.4f}" for at, value in zip(iterations, values, strict=True)]
    for index in range(1, len(lines)):
        change = (values[index] - values[index - 1]) / (iterations[index] - iterations[index - 1])
        lines[index] += f"  {change:+.4f} an iteration"
    return lines


def _under(label: str, lines: list[str]) -> list[tuple[str, str]]:
    return [("" if index else label, line) for index, line in enumerate(lines)]
