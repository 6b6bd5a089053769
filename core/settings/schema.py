"""How a setting is declared, parsed from text and checked."""

import math
import numbers
import typing
from dataclasses import dataclass, field
from typing import Any

from rcscme.errors import InputError

_TRUTH = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(("false", "no", "off", "0"), False)
_NOUNS = {int: "a whole number", float: "a number", bool: "true or false", str: "text"}


@dataclass(frozen=True)
class Rule:
    """What a setting means and which values it takes. Bounds are inclusive."""

    meaning: str
    unit: str = ""
    low: float | None = None
    high: float | None = None
    choices: tuple[str, ...] = ()

    @property
    def allowed(self) -> str:
        if self.choices:
            return ", ".join(self.choices)
        return "" if self.low is None else f"{self.low:.12g} to {self.high:.12g}"


def setting(
    default: Any,
    meaning: str,
    *,
    unit: str = "",
    within: tuple[float, float] | tuple[None, None] = (None, None),
    choices: tuple[str, ...] = (),
) -> Any:
    """Declare a field of a settings section. A default of None is written "auto"."""
    return field(default=default, metadata={"rule": Rule(meaning, unit, within[0], within[1], choices)})


def parse_value(name: str, value: Any, annotation: Any, rule: Rule) -> Any:
    """Turn text, or a TOML or Python value, into the setting's type, and check it."""
    options = typing.get_args(annotation)
    if type(None) in options:
        if value is None or (isinstance(value, str) and value.strip().lower() == "auto"):
            return None
        return parse_value(name, value, options[0], rule)
    if typing.get_origin(annotation) is tuple:
        items = value.strip().strip("[]").split(",") if isinstance(value, str) else value
        items = list(items) if isinstance(items, typing.Iterable) else [items]
        if not items:
            raise InputError(f"{name} needs at least one value.")
        return tuple(parse_value(name, item, options[0], rule) for item in items)
    parsed = _parse_scalar(value, annotation)
    if parsed is None:
        raise InputError(f"{name} must be {_NOUNS[annotation]}, not {value!r}.")
    if rule.choices and parsed not in rule.choices:
        raise InputError(f"{name} must be one of {rule.allowed}, not {value!r}.")
    if rule.low is not None and not rule.low <= parsed <= rule.high:
        raise InputError(f"{name} must be from {f'{rule.allowed} {rule.unit}'.strip()}, not {value}.")
    return parsed


def _parse_scalar(value: Any, kind: type) -> Any:
    """Return the value as `kind`, or None if it is not one."""
    if kind is bool:
        return _TRUTH.get(str(value).strip().lower())
    if kind is str:
        return value.strip().lower() if isinstance(value, str) else None
    if isinstance(value, bool) or not isinstance(value, str | numbers.Real):
        return None
    try:
        number = float(value)
    except (ValueError, OverflowError):
        return None
    if not math.isfinite(number) or (kind is int and not number.is_integer()):
        return None
    return kind(number)


def format_value(value: Any) -> str:
    """Write a value as `--set` takes it."""
    if value is None:
        return "auto"
    if isinstance(value, tuple | list):
        return ",".join(map(format_value, value))
    return f"{value:.12g}" if isinstance(value, float) else str(value).lower()
