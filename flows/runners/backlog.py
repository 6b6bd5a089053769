"""The batches that wait for a worker, and whose fault it was when one comes back undone."""

import time
from collections import Counter, deque
from collections.abc import Callable, Hashable, Iterable
from itertools import islice
from typing import Generic, TypeVar

from rcscme.errors import InputError
from rcscme.tasks.attempts import Result

T = TypeVar("T", bound=Hashable)

DEATHS = 3  # of workers on one item, after which it fails
LOSSES = 10  # a lost job is seldom the item's fault, but one that outlasts the walltime must end somehow
_APART_AFTER_LOSSES = 3
_RESTART_S = 3  # by which Dask has restarted a worker that died
SUSPICIOUS_STREAK = 20
_TRIAL_EVERY_S = (2, 30)


class Backlog(Generic[T]):
    """Fresh batches go out in order, and items that came back go before them.

    If many items fail in a row, the cause is unlikely to be theirs. Only a trial batch then goes out now and
    then, until one succeeds, none is left, or `patience_s` has passed.
    """

    def __init__(self, batches: Iterable[list[T]], patience_s: float, say: Callable[[str], None]) -> None:
        self._source, self._patience_s, self._say = iter(batches), patience_s, say
        self._fresh: deque[list[T]] = deque()
        self._again: deque[tuple[list[T], float]] = deque()  # with the time before which they must not go
        self._deaths, self._losses = Counter[T](), Counter[T]()
        self._streak: list[dict[T, Result]] = []  # the latest batches, if each of them failed whole
        self._forgiven: set[T] = set()  # these failed in such a streak, and have gone out again
        self._settled: dict[T, Result] = {}
        self._paused_since: float | None = None
        self._trial_at = self._trial_every = 0.0

    def waiting(self, most: int) -> int:
        """Count the batches that wait, at least up to `most`."""
        self._fresh.extend(islice(self._source, max(0, most - len(self._fresh))))
        return len(self._fresh) + len(self._again)

    def take(self) -> list[T] | None:
        """Give the next batch, if one is to go out now."""
        self.waiting(1)
        now = time.monotonic()
        if self._paused_since is not None and self._fresh:
            return self._trial(now - self._paused_since, now)
        for _ in range(len(self._again)):
            items, due = self._again.popleft()
            if due > now:
                self._again.append((items, due))
            elif batch := self._judge(items):
                return batch
        return self._fresh.popleft() if self._fresh else None

    def settled(self, is_last: bool = False) -> dict[T, Result]:
        """Give the results that have become final since the last call."""
        if is_last:
            self._end_streak()
        settled, self._settled = self._settled, {}
        return settled

    def add_results(self, results: dict[T, Result]) -> None:
        """Take what a batch's last attempt gave."""
        if not all(result.is_transient for result in results.values()):
            if self._paused_since is not None:
                self._say("Work succeeds again, and the run goes on.")
                for batch in self._streak:
                    self._forgiven.update(batch)
                    self.give_back(list(batch))
                self._streak, self._paused_since = [], None
            self._end_streak()
        elif results and self._forgiven.isdisjoint(results):
            self._streak.append(results)
            self._pause_if_suspicious()
            return
        self._settled |= results

    def give_back(self, items: list[T], after_s: float = 0) -> None:
        """Send items out again that were not at fault."""
        if items:
            self._again.append((items, time.monotonic() + after_s))

    def add_error(self, items: list[T], cause: str) -> None:
        """Take the error of a task that raised on each attempt. Only an item that is alone can be blamed."""
        if len(items) == 1:
            self.add_results({items[0]: Result(None, cause, is_transient=True)})
        else:
            self._again.extend(([item], 0.0) for item in items)

    def add_loss(self, items: list[T]) -> None:
        """Note that their worker went away. If it turns out to have died alone, `blame` follows."""
        self._losses.update(items)
        self.give_back(items, _RESTART_S * self.is_suspect(items))

    def blame(self, items: list[T]) -> None:
        self._losses.subtract(items)
        self._deaths.update(items)

    def is_suspect(self, items: list[T]) -> bool:
        return self._deaths[items[0]] > 0 or self._losses[items[0]] > 1

    def _end_streak(self) -> None:
        while self._streak:
            self._settled |= self._streak.pop(0)

    def _pause_if_suspicious(self) -> None:
        failed = sum(map(len, self._streak))
        if failed >= SUSPICIOUS_STREAK and self._paused_since is None and self.waiting(1) > len(self._again):
            self._paused_since, self._trial_every = time.monotonic(), _TRIAL_EVERY_S[0]
            self._trial_at = self._paused_since + self._trial_every
            self._say(f"{failed} recordings failed in a row, so the run is paused. The last: {self._cause}")

    @property
    def _cause(self) -> str | None:
        return [*self._streak[-1].values()][-1].error

    def _judge(self, items: list[T]) -> list[T] | None:
        """Choose what goes out of a batch that came back: all of it, one suspect, or nothing."""
        deaths, losses = self._deaths[items[0]], self._losses[items[0]]
        if len(items) > 1 and (deaths or losses >= _APART_AFTER_LOSSES):
            self._again.extend(([item], 0.0) for item in items[1:])
            return items[:1]
        if deaths >= DEATHS:
            cause = f"its worker died on it {deaths} times. It may need more memory than a worker has."
        elif losses >= LOSSES:
            cause = (
                f"its job or machine was lost {losses} times. It may need more time or memory than a job has."
            )
        else:
            return items
        self._settled[items[0]] = Result(None, cause)
        return None

    def _trial(self, paused_s: float, now: float) -> list[T] | None:
        if paused_s > self._patience_s:
            raise InputError(
                f"Everything has failed for {paused_s / 60:.0f} minutes, so the run has stopped. Run again "
                f"when this is mended; finished work is kept. The last failure: {self._cause}"
            )
        if now < self._trial_at:
            return None
        self._trial_every = min(2 * self._trial_every, _TRIAL_EVERY_S[1])
        self._trial_at = now + self._trial_every
        return self._fresh.popleft()
