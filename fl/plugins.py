"""Calling users' functions, and checking the arrays that they return."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from airfl_core.arrays import Array
from airfl_core.errors import RunError


def required_parameters(function: Callable[..., Any]) -> list[str]:
    """The names of its positional parameters that have no default."""
    return [
        parameter.name
        for parameter in inspect.signature(function).parameters.values()
        if parameter.default is parameter.empty
        and parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD)
    ]


def call_with_what_it_needs(function: Callable[..., Any], *offered: object) -> Any:
    """Pass as many of `offered` as the function has required parameters."""
    return function(*offered[: len(required_parameters(function))])


def checked_like(result: object, like: Array, what: str) -> Array:
    """A plug-in's result as a fresh, finite array with the shape and type of `like`."""
    array = np.asarray(result)
    if array.dtype.kind not in ("biufc" if np.iscomplexobj(like) else "biuf"):
        found = f"{array.dtype} values" if array.ndim else type(result).__name__
        raise RunError(f"{what} returned {found}. It must return an array of {like.dtype}.")
    if array.shape != like.shape:
        raise RunError(f"{what} returned shape {array.shape}. It must return shape {like.shape}.")
    with np.errstate(over="ignore"):
        array = array.astype(like.dtype)
    if not np.isfinite(array).all():
        raise RunError(f"{what} returned NaN or infinity. It must return finite values.")
    return array
