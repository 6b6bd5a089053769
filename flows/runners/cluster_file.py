"""A cluster file: dask-jobqueue's options, and how many jobs to keep going."""

import math
from dataclasses import dataclass
from typing import Any

from rcscme.errors import InputError, unknown_name
from rcscme.storage import files
from rcscme.storage.text import read_text

QUEUES = {"slurm": "SLURMCluster", "pbs": "PBSCluster", "sge": "SGECluster"}
_KEYS = ("kind", "cluster", "jobs", "adapt", "wait_s")
_BOUNDS = tuple(end + unit for unit in ("_jobs", "_cores", "_memory", "") for end in ("minimum", "maximum"))
_DASK_PACING = ("interval", "wait_count", "target_duration", "worker_key")  # accepted, and of no effect


@dataclass(frozen=True)
class QueueSpec:
    queue: str
    options: dict[str, Any]  # by default, one single-threaded process for each core
    fewest_jobs: int
    most_jobs: int
    wait_s: float


def read_queue_spec(path: str) -> QueueSpec:
    import yaml

    if files.state(path) is None:
        raise InputError(f"--cluster takes tcp://HOST:PORT or a YAML file, and there is no file {path}.")

    class Loader(yaml.SafeLoader):
        """YAML 1.1 reads 12:00:00 as the number 43200, which SLURM would take for minutes."""

    def number(loader: Loader, node: Any) -> int | str:
        return node.value if ":" in node.value else loader.construct_yaml_int(node)

    Loader.add_constructor("tag:yaml.org,2002:int", number)
    try:
        content = yaml.load(read_text(path).content, Loader)
    except yaml.YAMLError as error:
        raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from error
    if not isinstance(content, dict) or not isinstance(content.get("cluster", {}), dict):
        raise InputError(f"{path} must map 'kind' to slurm, pbs or sge, and 'cluster' to its options.")
    for key in content.keys() - set(_KEYS):
        raise unknown_name(f"key in {path}:", str(key), _KEYS)
    queue = str(content.get("kind")).lower()
    if queue not in QUEUES:
        raise unknown_name(f"kind in {path}:", queue, QUEUES)
    jobs, adapt, wait_s = content.get("jobs", 1), content.get("adapt"), content.get("wait_s", 86_400)
    if not (isinstance(jobs, int) and jobs > 0 and isinstance(wait_s, int | float) and wait_s > 0):
        raise InputError(f"In {path}, 'jobs' and 'wait_s' must be numbers above 0.")
    options = content.get("cluster", {})
    options = {"processes": options.get("cores"), **options}
    options.pop("n_workers", None)  # Dask would submit these itself, and never again
    if not isinstance(options.get("security"), bool | dict | None):
        raise InputError(f"In {path}, 'security' must be true, or hold options of Dask's Security class.")
    fewest, most = (jobs, jobs) if adapt is None else _bounds(adapt, options, path)
    return QueueSpec(queue, options, fewest, most, wait_s)


def _bounds(adapt: Any, options: dict[str, Any], path: str) -> tuple[int, int]:
    """Give the fewest and the most jobs. Dask also lets them be given in workers, cores or memory."""
    from dask.utils import parse_bytes

    wrong = InputError(f"In {path}, 'adapt' must hold 'minimum_jobs' and a 'maximum_jobs' no smaller.")
    if not isinstance(adapt, dict):
        raise wrong
    for key in adapt.keys() - {*_BOUNDS, *_DASK_PACING}:
        raise unknown_name(f"key under 'adapt' in {path}:", str(key), _BOUNDS)
    in_a_job = {"jobs": 1, "cores": options.get("cores"), "memory": options.get("memory")}
    found = {}
    for key in adapt.keys() & set(_BOUNDS):
        end, _, unit = key.partition("_")
        try:
            found[end] = parse_bytes(adapt[key]) / parse_bytes(in_a_job.get(unit, options["processes"]) or 1)
        except (AttributeError, TypeError, ValueError):
            raise wrong from None
    fewest = max(1, math.ceil(found.get("minimum", 1)))
    most = math.floor(found.get("maximum", fewest))
    if most < fewest:
        raise wrong
    return fewest, most
