"""The change in WER and DNSMOS from the microphone to the output, as the terminal and the report word it."""

from collections.abc import Mapping
from typing import Any

from rcscme.metrics.intervals import LEVEL

_FORMS = {"wer": ("WER", " %", " points", 1), "dnsmos": ("DNSMOS", "", "", 2)}


def change_lines(changes: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """From the `changes` of run.json."""
    lines = []
    for name, found in changes.items():
        label, unit, step, decimals = _FORMS[name]
        line = (
            f"{label} {found['input']:.{decimals}f}{unit} at the microphone, "
            f"{found['output']:.{decimals}f}{unit} enhanced: {found['change']:+z.{decimals}f}{step}"
        )
        if found["interval"]:
            low, high = found["interval"]
            line += f" ({100 * LEVEL:g} % interval {low:+z.{decimals}f} to {high:+z.{decimals}f})"
        words = f"{found['words']:,} word{'s' * (found['words'] != 1)} in " if "words" in found else ""
        lines.append(
            f"{line}, over {words}{found['recordings']:,} recording{'s' * (found['recordings'] != 1)}."
        )
    return lines
