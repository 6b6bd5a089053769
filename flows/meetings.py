"""What the corpus flow has its workers do for meetings: find the turns first, and write the tracks last."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

from rcscme.flows.diarisation import note_tracks
from rcscme.flows.plan import Plan
from rcscme.flows.run import Run
from rcscme.flows.runners.batching import batches
from rcscme.flows.runners.pool import Pool
from rcscme.storage.audio import estimate_load
from rcscme.storage.cache.found_turns import DIARISATION, FoundTurns
from rcscme.storage.recording import Recording
from rcscme.tasks.attempts import Result
from rcscme.tasks.batch import diarise_batch, tracks_batch
from rcscme.tasks.diarisation import Diarised, Meeting
from rcscme.tasks.work import Failure

_SHARE_LOAD = 1000.0  # channels times seconds: about five windows of 8 channels
_MANY_TURNS = 1000  # what a recording that has yet to be diarised may hold


def most_batches(plan: Plan) -> int:
    """Give the most workers that a plan could keep busy."""
    return max(len(plan.pending), _MANY_TURNS * len(plan.undiarised))


def _shares_of(run: Run) -> dict[Recording, int]:
    """Count the shares in which each recording is to be diarised. A command would run anew for each."""
    return {
        whole: 1
        if any(x.is_command for x in whole.sources)
        else max(math.ceil(_load(run, whole) / _SHARE_LOAD), 1)
        for whole in run.plan.undiarised
    }


def diarise_pending(run: Run, pool: Pool) -> None:
    """Spread the windows of long recordings over the workers, link each recording, and plan its turns."""
    plan, shares = run.plan, _shares_of(run)
    if not shares:
        return
    run.begin_work()
    run.watcher.say(f"Finding the turns of {len(shares):,} recording{'s' * (len(shares) > 1)}.")
    computed, keys = set[Recording](), defaultdict[Recording, dict[object, tuple[str, ...]]](dict)

    def done(items: Sequence[Meeting], loads: Sequence[float]) -> Iterator[tuple[Meeting, Result]]:
        for results in pool.run(diarise_batch, run.job, list(batches(items, loads, pool.slots()))):
            for item, result in results.items():
                if isinstance(result.value, Diarised):
                    run.stage_seconds[DIARISATION] += result.value.seconds
                    computed.update([item.recording] * result.value.was_computed)
                yield item, result

    run.stage_seconds[DIARISATION] = 0.0
    parts = [
        Meeting(whole, share=(n, count)) for whole, count in shares.items() if count > 1 for n in range(count)
    ]
    for part, result in done(parts, [_SHARE_LOAD] * len(parts)):
        # Linking does the windows of a share that has failed, or meets the same error.
        keys[part.recording][part.share] = () if result.error else result.value.window_keys
    wholes = [
        Meeting(whole, plan.request.speakers, None, sum((own for _, own in sorted(keys[whole].items())), ()))
        for whole in shares
    ]
    for meeting, result in done(wholes, [_load(run, whole) / count for whole, count in shares.items()]):
        whole = meeting.recording
        found = FoundTurns(problem=whole.with_file_name(result.error)) if result.error else result.value.found
        is_lasting = not result.error or (
            isinstance(failure := result.value, Failure)
            and not (failure.is_transient or failure.lacks_package)
        )
        plan.found[whole.id] = found = replace(found, source=plan.undiarised[whole] if is_lasting else "")
        run.job.check_claim()
        found.remember(run.ledger, whole.id)
        run.computed[DIARISATION] += whole in computed and not result.error
    run.plan_turns()


def write_due_tracks(run: Run, pool: Pool) -> None:
    """Submit a task for each meeting whose tracks are due. It finds the turns' audio in the cache."""
    for results in pool.run(tracks_batch, run.job, [[wanted] for wanted in run.due_tracks]):
        for wanted, result in results.items():
            if result.error:
                run.track_problems.append(f"The tracks of {wanted.meeting} were not written: {result.error}")
                continue
            run.job.check_claim()
            note_tracks(run.plan, run.ledger, wanted)
            for note in result.value:
                run.watcher.say(f"{wanted.meeting}, track of {note}")


def _load(run: Run, whole: Recording) -> float:
    return estimate_load(whole, sum(state.size for state in run.plan.states_of(whole) if state))
