"""Run a test's own tasks on a pool of workers, inside a real flow."""

from prefect import flow
from prefect.states import Completed

from rcscme.flows.runners.pool import OwnWorkers, start_workers
from rcscme.flows.runners.record import call_from_command, last_state, prepared
from rcscme.tasks.attempts import Needs


@flow(task_runner=OwnWorkers(), persist_result=False)
def _with_pool():
    return last_state(prepared())


def with_pool(use, cluster=None, workers=None, needs=None):
    def work(record):
        with start_workers(workers, cluster, record, needs or Needs(), most_needed=2) as pool:
            use(pool)
        return Completed()

    call_from_command(_with_pool, work)


def results(pool, task, job, batches):
    """Each item with its value or, if it has none, its error."""
    for settled in pool.run(task, job, batches):
        yield from ((item, result.error or result.value) for item, result in settled.items())
