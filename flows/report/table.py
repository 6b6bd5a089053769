"""A run's rows as columns: what they add up to, and the packed form that a page sorts and filters."""

import base64
import json
import math
import zlib
from array import array
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rcscme.flows.report.causes import Causes
from rcscme.flows.report.examples import Link, as_url
from rcscme.flows.report.measures import BLIND, LENGTH, MEASURES, Measure, change_of
from rcscme.metrics.intervals import Interval, interval
from rcscme.metrics.sdr import SCORE_NAMES
from rcscme.storage.output.rows import Row

FAILED, WARNED, OK = range(3)  # in the order of STATUSES in table.js
MOST_ROWS = 200_000  # beyond this a page is slow to open
MOST_GROUPS = 100
LONGEST_MESSAGE = 2000
START = Measure("start", "start", "s", 1)

# The first of these that a run has says which rows are worse. Changes come before plain scores.
_RANKINGS = [
    *(["wer_change", "cer_change"], ["sdr_improvement"], ["si_sdr_improvement"], ["dnsmos_change"]),
    *(["wer", "cer"], ["sdr"], ["si_sdr"], ["dnsmos"], ["confidence"], ["estimated_snr"]),
]
_COUNTS = ("words", "characters", "word_errors", "input_word_errors")
_STORED = ("wer", "input_wer", *_COUNTS, "dnsmos", "input_dnsmos", *SCORE_NAMES)
_FIELDS = [measure.name for measure in (*BLIND, LENGTH, START)]
_LABELS = {"recording": "meeting", "speaker": "talker", "language": "language"}
_IN_GROUPS = ("input_wer", "wer", "wer_change", "input_cer", "cer", "cer_change", "dnsmos", "dnsmos_change")
_ALSO_IN_GROUPS = ("sdr_improvement", "stoi_improvement", "confidence")


@dataclass(frozen=True)
class Effect:
    """What enhancement did to one score, over the rows that have it before and after."""

    measure: Measure  # of the change
    change: Interval
    better: int
    worse: int
    unchanged: int


@dataclass(frozen=True)
class Group:
    """The rows of one talker, meeting or language."""

    labels: Mapping[str, str]
    count: int
    means: Mapping[Measure, float]


class Table:
    """Holds the rows with their scores moved into columns. A comparison names each row's variant."""

    def __init__(self, rows: Iterable[Row], variants: Sequence[str] = ()) -> None:
        self.causes = Causes()
        self.rows: list[Row] = []
        self.cause_numbers: dict[int, list[int]] = {}
        statuses, numbers = array("b"), array("d")
        for index, row in enumerate(rows):
            status = FAILED if row.status == "failed" else WARNED if row.message else OK
            if status != OK:
                message = row.message[:LONGEST_MESSAGE]
                self.cause_numbers[index] = self.causes.add(row.id, message, status == FAILED)
            statuses.append(status)
            values = [*map(row.scores.get, _STORED), *map(vars(row).get, _FIELDS)]
            numbers.extend([math.nan if value is None else value for value in values])
            fields: dict[str, Any] = vars(row) | {"scores": {}}
            self.rows.append(Row(**fields))
        self._statuses = np.asarray(statuses)
        self.audible = (self._statuses != FAILED) & np.array([bool(row.output) for row in self.rows], bool)
        stored = np.asarray(numbers).reshape(-1, len(_STORED) + len(_FIELDS)).T
        stored[~np.isfinite(stored)] = np.nan
        self._numbers = _with_changes(dict(zip((*_STORED, *_FIELDS), stored, strict=True)))
        shown = ((measure, self._numbers[measure.name]) for measure in (START, *MEASURES.values()))
        self.columns = {measure: values for measure, values in shown if not np.isnan(values).all()}
        self.labels = ({"variant": list(variants)} if variants else {}) | self._find_labels()
        rankings = (
            [MEASURES[name] for name in names if MEASURES[name] in self.columns] for names in _RANKINGS
        )
        self.ranking: list[Measure] = next(filter(None, rankings), [])
        self.ranks_by_change = any(measure.is_change for measure in self.ranking)
        self.gains = np.full(len(self), np.nan if self.ranking else 0.0)
        for measure in self.ranking:
            self.gains = np.fmax(self.gains, measure.gain(1) * self.columns[measure])

    def __len__(self) -> int:
        return len(self.rows)

    def figures(self, index: int) -> dict[Measure, float]:
        return {m: float(column[index]) for m, column in self.columns.items() if not np.isnan(column[index])}

    def audible_gains(self) -> np.ndarray:
        """Return what ranks each row, with NaN for those that have no audio."""
        return np.where(self.audible, self.gains, np.nan)

    def by_need(self) -> np.ndarray:
        """Order the rows: failures, then warnings, then from the lowest ranked."""
        return np.lexsort((self.gains, self._statuses))

    def effects(self) -> list[Effect]:
        """Say whether enhancement helped, by the score that ranks the rows."""
        effects = []
        for measure in self.ranking if self.ranks_by_change else ():
            amounts, weights = self._shares(measure)
            known = ~np.isnan(amounts)
            signs = Counter(_signs(measure, self.columns[measure]).tolist())
            effects.append(
                Effect(measure, interval(amounts[known], weights[known]), *map(signs.__getitem__, (1, -1, 0)))
            )
        return effects

    def groups(self, label: str) -> list[Group]:
        """Average the main scores for each value of a label, the largest groups first."""
        # Talkers of different meetings can have one name.
        names = [
            name for name in (("meeting", label) if label == "talker" else (label,)) if name in self.labels
        ]
        keys = list(zip(*(self.labels[name] for name in names), strict=True))
        sizes = Counter(keys)
        numbers = {key: number for number, key in enumerate(sizes)}
        members = np.array([numbers[key] for key in keys])
        means = {}
        for measure in (MEASURES[name] for name in (*_IN_GROUPS, *_ALSO_IN_GROUPS)):
            if measure in self.columns:
                amounts, weights = self._shares(measure)
                totals = np.bincount(members, np.where(np.isnan(amounts), 0, weights))
                means[measure] = np.bincount(members, np.nan_to_num(amounts)) / np.where(
                    totals, totals, np.nan
                )
        return [
            Group(
                dict(zip(names, key, strict=True)),
                count,
                {m: float(of[numbers[key]]) for m, of in means.items()},
            )
            for key, count in sorted(sizes.most_common(MOST_GROUPS))
        ]

    def packed(self, most_bytes: int, links: Mapping[str, Link]) -> tuple[str, int]:
        """Pack the rows as deflated JSON in base 64, and count them. If all do not fit, the neediest stay."""
        by_need, count = self.by_need(), min(len(self), MOST_ROWS)
        while True:
            text = self._pack(np.sort(by_need[:count]), links)
            if len(text) <= most_bytes or not count:
                return text, count
            count = int(0.9 * count * most_bytes / len(text))

    def _find_labels(self) -> dict[str, list[str]]:
        """Keep the labels that tell rows apart, and say more than their ids."""
        labels = {}
        for field, label in _LABELS.items():
            values = [getattr(row, field) or "" for row in self.rows]
            is_news = any(value and value != row.id for value, row in zip(values, self.rows, strict=True))
            if is_news and (field != "language" or len(set(values)) > 1):
                labels[label] = values
        return labels

    def _shares(self, measure: Measure) -> tuple[np.ndarray, np.ndarray]:
        """Return what each row adds to the numerator and the denominator of a measure's mean."""
        if (errors := self._numbers.get(f"{measure.name} errors")) is not None:
            return 100 * errors, self._numbers["words"]
        return self.columns[measure], np.ones(len(self))

    def _pack(self, chosen: np.ndarray, links: Mapping[str, Link]) -> str:
        indices = chosen.tolist()
        rows = [self.rows[index] for index in indices]
        signs = (
            _signs(self.ranking[0], self.ranking[0].gain(1) * self.gains) if self.ranks_by_change else None
        )
        content = {
            "ids": [row.id for row in rows],
            "statuses": self._statuses[chosen].tolist(),
            "effects": None if signs is None else _whole(signs[chosen]),
            "labels": {label: [values[index] for index in indices] for label, values in self.labels.items()},
            "messages": [row.message[:LONGEST_MESSAGE] for row in rows],
            "causes": [self.cause_numbers.get(index, 0) for index in indices],
            "heard": list(map(_heard, rows)),
            "sounds": [_sounds(row, links.get(row.id)) for row in rows],
            "columns": [
                {
                    "decimals": measure.decimals,
                    "gain": measure.gain(1) * measure.is_change,
                    "values": _whole(values[chosen] * 10**measure.decimals),
                }
                for measure, values in self.columns.items()
            ],
        }
        packed = zlib.compress(json.dumps(content, separators=(",", ":")).encode(), 3)
        return base64.b64encode(packed).decode()


def _with_changes(stored: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Part the rates in characters from those in words, and add each score's change from the microphone."""
    numbers, in_words = dict(stored), np.isnan(stored["characters"])
    for rate, applies in (("wer", in_words), ("cer", ~in_words)):
        for side in ("", "input_"):
            numbers[f"{side}{rate}"] = np.where(applies, stored[f"{side}wer"], np.nan)
            numbers[f"{side}{rate} errors"] = np.where(applies, stored[f"{side}word_errors"], np.nan)
        numbers[f"{rate}_change errors"] = numbers[f"{rate} errors"] - numbers[f"input_{rate} errors"]
    for name in ("wer", "cer", "dnsmos"):
        numbers[change_of(MEASURES[name]).name] = numbers[name] - numbers[f"input_{name}"]
    return numbers


def _signs(measure: Measure, changes: np.ndarray) -> np.ndarray:
    """Return 1 for better, -1 for worse, and 0 for a change too small to print."""
    return np.sign(np.round(measure.gain(1) * changes, measure.decimals))


def _heard(row: Row) -> list[str | None] | int:
    texts = row.text, row.input_hypothesis, row.hypothesis
    return 0 if row.hypothesis is None else [text and text[:LONGEST_MESSAGE] for text in texts]


def _sounds(row: Row, before: Link | None) -> list[Any] | int:
    """List the length, the output's URL and the input's link. The usual URL is left for the page to form."""
    if not row.output:
        return 0
    url = as_url(row.output)
    return [round(row.seconds or 0, 2), 0 if url == f"audio/{row.id}.wav" else url, *(before or ())]


def _whole(values: np.ndarray) -> list[int | None]:
    """Round to whole numbers, which are shorter than decimals and quicker to write."""
    whole = np.rint(np.nan_to_num(values)).astype(np.int64).astype(object)
    whole[np.isnan(values)] = None
    return whole.tolist()
