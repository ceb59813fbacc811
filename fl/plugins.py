"""Users' own functions, named ``module:function``: find them, and report what they get wrong."""

import inspect
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from airfl_core import namesakes
from airfl_core.arrays import Array
from airfl_core.errors import AirflError, InputError, RunError


def load_function(spec: str, code_dir: Path) -> Callable[..., Any]:
    module_name, _, name = spec.partition(":")
    folder = code_dir.expanduser().resolve()
    with blame(f"Importing {module_name}", InputError):
        try:
            module = namesakes.import_plugin(module_name, folder)
        except ModuleNotFoundError as error:
            if not f"{module_name}.".startswith(f"{error.name}."):
                raise
            raise InputError(
                f"Cannot load {spec}: there is no module {module_name} in {folder} or on Python's "
                "path. Set learning.code_dir to the folder that holds it."
            ) from None
    function = getattr(module, name, None)
    if not callable(function):
        own = [
            key
            for key, value in vars(module).items()
            if callable(value) and getattr(value, "__module__", None) == module.__name__
        ]
        raise InputError(
            f"Cannot load {spec}: {getattr(module, '__file__', None) or module_name} has no "
            f"function {name}. Name one that it has: {', '.join(own[:10]) or 'there are none'}."
        )
    return function


def call_with_what_it_needs(function: Callable[..., Any], *offered: object) -> Any:
    """Pass as many of `offered` as the function has positional parameters without a default."""
    needed = [
        parameter
        for parameter in inspect.signature(function).parameters.values()
        if parameter.default is parameter.empty
        and parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD)
    ]
    return function(*offered[: len(needed)])


@contextmanager
def blame(
    what: str,
    kind: type[AirflError] = RunError,
    remedy: str = "Correct that code; docs/extending.md says what airfl expects of it.",
) -> Iterator[None]:
    """Turn an exception from users' code into one message, with the line that raised it."""
    try:
        yield
    except AirflError:
        raise
    except (Exception, SystemExit) as error:
        ours = (f"{Path(__file__).parent}/", namesakes.__file__)
        libraries = (sys.prefix, sys.base_prefix, "<", *ours)
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if not frame.filename.startswith(libraries)]
        where = f" at {own[-1].filename}, line {own[-1].lineno}" if own else ""
        reason = str(error).strip().partition("\n")[0].rstrip(".")
        raise kind(f"{what} failed{where}: {type(error).__name__}: {reason}. {remedy}") from error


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
