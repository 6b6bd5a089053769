"""The earlier place of `change_lines`."""

from rcscme.metrics.totals import change_lines

__all__ = ["change_lines"]
