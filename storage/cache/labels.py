"""A step's result as a labelled Dataset, and back."""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from rcscme.errors import InputError
from rcscme.meetings.each_turn import EachTurn, inner_step
from rcscme.steps import Step, result_type
from rcscme.storage.cache.keys import plain
from rcscme.storage.cache.lean import FACTORS
from rcscme.storage.cache.zarr_format import variable
from rcscme.storage.output.rows import Row
from rcscme.storage.versions import FORMAT_VERSION

_UNITS = {"frequency": "Hz", "frame": "s"}


class Labeller:
    """For the steps on one block. Each inherits the coordinates of its inputs."""

    def __init__(self) -> None:
        self._coordinates: dict[Step, Mapping[Any, xr.Variable]] = {}
        self._turns = defaultdict[int, Labeller](Labeller)  # for the steps that run on each turn of a chunk

    def take(self, step: Step, result: Any) -> Any:
        """Note a new result's coordinates, and return it as a store would give it back."""
        if inner := inner_step(step):
            self._coordinates[step], turns = {}, enumerate(result.results)
            return EachTurn(tuple(each and self._turns[number].take(inner, each) for number, each in turns))
        fields, coordinates, sizes = {}, dict[Any, xr.Variable](), dict[str, int]()
        for field in dataclasses.fields(result):
            value, axes = getattr(result, field.name), field.metadata.get("axes")
            if axes is None or value is None:
                fields[field.name] = _as_tuples(value.item() if isinstance(value, np.generic) else value)
                continue
            # One memory order, so that what follows gives the same bits from the cache as from memory.
            fields[field.name] = value = np.ascontiguousarray(value)
            sizes |= dict(zip(axes, value.shape, strict=True))
            if axes == (field.name,):
                units = {"units": _UNITS[field.name]} if field.name in _UNITS else {}
                coordinates[field.name] = variable(axes, value, units)
        for earlier in step.inputs:
            for axis, coordinate in self._coordinates[earlier].items():
                if sizes.get(axis) == coordinate.size:
                    coordinates.setdefault(axis, coordinate)
        self._coordinates[step] = coordinates
        return type(result)(**fields)

    def dataset(self, step: Step, result: Any) -> xr.Dataset:
        """Label what `take` returned. That costs as much as a short clip's EM, so it is done on demand."""
        variables, attributes = dict[Any, xr.Variable](), dict[str, Any]()
        if inner := inner_step(step):
            turns = [x and self._turns[number].dataset(inner, x) for number, x in enumerate(result.results)]
            attributes["turns"] = [None if each is None else each.attrs for each in turns]
            for number, each in enumerate(turns):
                variables |= {} if each is None else _renamed(each, lambda name, n=number: f"{name}.{n}")
        else:
            for field in dataclasses.fields(result):
                if "axes" not in field.metadata:
                    attributes[field.name] = getattr(result, field.name)
                elif (values := getattr(result, field.name)) is not None:
                    variables[field.name] = variable(field.metadata["axes"], values)
        attributes |= {"stage": step.stage, "settings": plain(dict(step.settings))}
        if step.slow and step.stage != "ilrma":
            attributes["slow"] = True  # so that slimming a cache keeps it
        return xr.Dataset({**variables, **self._coordinates[step]}, attrs=attributes)

    def result(self, step: Step, dataset: xr.Dataset) -> Any:
        """Turn a store back into a result.

        A field that an older store lacks takes its default, and factors that a lean one lacks are None.
        """
        if inner := inner_step(step):
            self._coordinates[step] = {}
            turns = (
                attributes and self._turns[number].result(inner, of_turn(dataset, number))
                for number, attributes in enumerate(dataset.attrs["turns"])
            )
            return EachTurn(tuple(turns))
        self._coordinates[step] = dict(dataset.coords.variables)
        kind, fields = result_type(step.run), dict[str, Any]()
        for field in dataclasses.fields(kind):
            if "axes" in field.metadata:
                is_left_out = (
                    field.name in FACTORS or field.default is None
                ) and field.name not in dataset.variables
                fields[field.name] = None if is_left_out else dataset.variables[field.name].values
            elif field.name in dataset.attrs:
                fields[field.name] = _as_tuples(dataset.attrs[field.name])
        return kind(**fields)


def of_turn(dataset: xr.Dataset, piece: int | None) -> xr.Dataset:
    """Give one turn's part of a store that holds a step's result for each turn. Other stores come whole.

    In such a store, the names of a turn's variables and dimensions end in a dot and its number.
    """
    if piece is None or "turns" not in dataset.attrs:
        return dataset
    if (attributes := dataset.attrs["turns"][piece]) is None:
        raise InputError("This turn holds no sound that could be separated, so it has no such stage.")
    others = [name for name in dataset.variables if not str(name).endswith(f".{piece}")]
    own = xr.Dataset(_renamed(dataset.drop_vars(others), lambda name: name.rpartition(".")[0]))
    own.attrs, own.encoding = attributes | {"format_version": FORMAT_VERSION}, dataset.encoding
    return own


def with_turn(dataset: xr.Dataset, piece: int | None, own: xr.Dataset) -> xr.Dataset:
    """Put what `of_turn` gave back into its store."""
    if piece is None or "turns" not in dataset.attrs:
        return own
    turns = [own.attrs if number == piece else each for number, each in enumerate(dataset.attrs["turns"])]
    variables: dict[Any, Any] = {**dataset.variables, **_renamed(own, lambda name: f"{name}.{piece}")}
    return xr.Dataset(variables, attrs=dataset.attrs | {"turns": turns})


def _renamed(dataset: xr.Dataset, rename: Callable[..., str]) -> dict[str, xr.Variable]:
    return {
        rename(name): variable(tuple(map(rename, each.dims)), each.values, each.attrs)
        for name, each in dataset.variables.items()
    }


def score_dataset(row: Row) -> xr.Dataset:
    """All of a recording's scores, with the texts behind its word errors."""
    texts = {"text": row.text, "hypothesis": row.hypothesis, "input_hypothesis": row.input_hypothesis}
    known = {name: text for name, text in texts.items() if text is not None}
    return xr.Dataset(row.scores, attrs={"stage": "evaluation", "settings": {}, **known})


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value
