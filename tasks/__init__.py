"""One Prefect task for each stage. Importing this first keeps Prefect from reporting usage."""

import os

__all__: list[str] = []

# Prefect reads these when it is imported. A user's own value wins.
PRIVACY_DEFAULTS = {
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS": "false",
}
for _name, _value in PRIVACY_DEFAULTS.items():
    os.environ.setdefault(_name, _value)
