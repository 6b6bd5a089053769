"""Every speed target, with the peers in the same run: python -m benchmarks.speed [GROUP ...]

Run it on a quiet machine. The peer is pyroomacoustics' ILRMA alone, with 10 bases and 50 iterations.
"""

import argparse
import platform
import warnings
from pathlib import Path

from benchmarks.common import print_table
from benchmarks.scale import corpus_run
from benchmarks.speed import commands as speed_of_commands
from benchmarks.speed import in_process as speed_in_process
from benchmarks.speed import ratios
from rcscme.kernels.threads import thread_count

TARGETS = ("work", "peer", "ours", "ratio", "target")
GROUPS = {
    "ratios": (ratios.HEADER, ratios.ratio_rows),
    "channels": (ratios.HEADER, ratios.channel_rows),
    "em": (TARGETS, speed_in_process.em_rows),
    "corpus": (TARGETS, corpus_run.rows),
    "commands": (TARGETS, speed_of_commands.command_rows),
    "compile": (TARGETS, speed_of_commands.compile_rows),
    "ilrma": (("ILRMA alone", "peer", "ours", "ratio"), speed_in_process.ilrma_rows),
    "steps": (("method", "step", "time", "share"), speed_in_process.step_rows),
    "growth": (("work", "before", "after", "ratio"), speed_in_process.growth_rows),
}


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.split(":")[1].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"{', '.join(GROUPS)} (default: all)")
    parser.add_argument("--repeats", type=int, default=5, help="times are medians of this many (default: 5)")
    arguments = parser.parse_args()
    if unknown := set(arguments.groups) - set(GROUPS):
        parser.error(f"no group is named {', '.join(sorted(unknown))}; choose from {', '.join(GROUPS)}")
    if arguments.repeats < 1:
        parser.error("--repeats must be at least 1")
    warnings.filterwarnings("ignore", category=UserWarning)  # remarks on a hard scene, not on its timing
    print(f"{processor()}, {thread_count()} threads; medians of {arguments.repeats}")
    for name in arguments.groups or GROUPS:
        header, rows = GROUPS[name]
        print(f"\n## {name}\n", flush=True)
        print_table(header, rows(arguments.repeats))


if __name__ == "__main__":
    main()
