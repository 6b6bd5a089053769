"""One Prefect task for each stage, to chain in a flow. Import it first, to turn off usage reports."""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rcscme.tasks.handle import Handle
    from rcscme.tasks.stages import StageError, diarise, em, evaluate, ilrma, load, scm, stft, write_audio

__all__ = ["Handle", "StageError", "diarise", "em", "evaluate", "ilrma", "load", "scm", "stft", "write_audio"]

# Prefect reads these when it is imported. A user's own value wins.
PRIVACY_DEFAULTS = {
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS": "false",
}
for _name, _value in PRIVACY_DEFAULTS.items():
    os.environ.setdefault(_name, _value)


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `rcscme enhance` and a run with nothing to do import no Prefect.
    if name in __all__:
        return getattr(import_module("rcscme.tasks.stages"), name)
    raise AttributeError(f"module 'rcscme.tasks' has no attribute {name!r}")
