"""Word error rate, STOI and DNSMOS of the methods: python -m benchmarks.recognition [TABLE ...]"""

import argparse
import functools
import tempfile
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np
import scipy.stats

from benchmarks.common import print_table
from benchmarks.recognition import scenes
from benchmarks.recognition.scenes import Utterance
from benchmarks.recognition.trials import IN_CLIPS, MICROPHONE, OURS, PEER, Trial, judges_from
from rcscme.metrics.blind import NO_TALKER_BELOW
from rcscme.metrics.intervals import interval

METHOD = "rcscme-wpe"
SYSTEMS = (MICROPHONE, PEER, "rcscme", "rcscme-plus", METHOD)
Trials = Callable[[str, Iterable[Utterance]], list[Trial]]


@functools.cache
def _held_out() -> list[Utterance]:
    return list(scenes.held_out())


def wer(trials: Sequence[Trial]) -> str:
    errors, words = np.sum([trial.word_errors for trial in trials], 0)
    return f"{100 * errors / words:.1f}"


def print_quality(
    trials: Trials, systems: Sequence[str], utterances: list[Utterance], mos: bool = True
) -> None:
    groups = list(dict.fromkeys(each.group for each in utterances))
    groups = groups if len(groups) > 1 else []
    last = np.array([trial.word_errors for trial in trials(systems[-1], utterances)])

    def row(system: str) -> list[str]:
        found = trials(system, utterances)
        change = interval(
            100 * (np.array([trial.word_errors[0] for trial in found]) - last[:, 0]), last[:, 1]
        )
        return [
            system,
            wer(found),
            "" if system == systems[-1] else f"{change.mean:+.1f} ± {change.margin:.1f}",
            *(wer([trial for trial in found if trial.utterance.group == group]) for group in groups),
            f"{np.mean([trial.stoi for trial in found]):.3f}",
            *([f"{np.mean([trial.dnsmos for trial in found]):.2f}"] if mos else []),
        ]

    print(f"{len(utterances)} recordings, {last[:, 1].sum()} words\n")
    header = ["", "WER %", "against the last row", *groups, "STOI", *(["DNSMOS"] if mos else [])]
    print_table(header, map(row, systems))


def recognition(trials: Trials, systems: Sequence[str]) -> None:
    print_quality(trials, systems, list(scenes.recognition_set()))


def held_out(trials: Trials, systems: Sequence[str]) -> None:
    print_quality(trials, systems, _held_out())


def noise_free(trials: Trials, _: Sequence[str]) -> None:
    print_quality(trials, (MICROPHONE, METHOD), list(scenes.noise_free()), mos=False)


def clips(trials: Trials, _: Sequence[str]) -> None:
    print_quality(trials, (MICROPHONE, METHOD + IN_CLIPS), _held_out()[:24], mos=False)


def ranking(trials: Trials, _: Sequence[str]) -> None:
    """Spearman's correlation of confidence with each recording's WER."""
    rows = []
    for name, utterances in (("recognition", scenes.recognition_set()), ("held out", _held_out())):
        found = trials(METHOD, utterances)
        confidence = np.array([trial.confidence for trial in found])
        rates = [np.divide(*trial.word_errors) for trial in found]
        quarters = np.array_split(np.argsort(confidence), 4)
        by_quarter = ", ".join(wer([found[index] for index in quarter]) for quarter in quarters)
        correlation = scipy.stats.spearmanr(confidence, rates).statistic
        rows.append((name, f"{correlation:.2f}", by_quarter, _warned(found)))
    print_table(("", "rank correlation", "WER % by quarter, least confident first", "warned"), rows)


def warning(trials: Trials, _: Sequence[str]) -> None:
    """How often "no talker stands out" is said."""
    methods = ("rcscme-plus", METHOD)
    sets = {"a talker in a vehicle": list(scenes.in_vehicles()), "noise alone": list(scenes.noise_alone())}
    rows = ([name, *(_warned(trials(method, each)) for method in methods)] for name, each in sets.items())
    print_table(("warned", *methods), rows)


def _warned(trials: Sequence[Trial]) -> str:
    return f"{sum(trial.confidence < NO_TALKER_BELOW for trial in trials)} of {len(trials)}"


TABLES = {
    table.__name__.replace("_", "-"): table
    for table in (recognition, held_out, noise_free, clips, ranking, warning)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"{', '.join(TABLES)}; all by default")
    parser.add_argument("--systems", nargs="+", default=SYSTEMS, help="the rows of the first two tables")
    parser.add_argument("--judges", type=Path, help="a Python file with another recogniser and DNSMOS")
    parser.add_argument("--keep", type=Path, help="a folder for outputs and scores; empty it after a change")
    given = parser.parse_args()
    if unknown := set(given.tables) - set(TABLES):
        parser.error(f"there is no table {min(unknown)}; choose from {', '.join(TABLES)}")
    judges = judges_from(given.judges) if given.judges else OURS
    with tempfile.TemporaryDirectory() as temporary:

        def trials(system: str, utterances: Iterable[Utterance]) -> list[Trial]:
            return [Trial(system, each, judges, given.keep or Path(temporary)) for each in utterances]

        for name in given.tables or TABLES:
            print(f"\n## {name}\n")
            TABLES[name](trials, given.systems)


if __name__ == "__main__":
    main()
