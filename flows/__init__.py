"""Planning, batching, engines, the flows and the report."""

import rcscme.tasks  # noqa: F401  (sets Prefect's privacy defaults before any flow imports it)

__all__: list[str] = []
