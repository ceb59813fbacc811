"""Lets users' files share a name with ours, such as ``calibration.py``, ``fl.py`` or ``devices/``.

Python has one module for each name. Where two want it, one of them is imported under a private
package, and the import statements that mean it are led there:

- A file beside a script keeps its name, and airfl's package gives way.
- A file in a plug-in folder gives way, to airfl, the standard library or an installed package.

Until a name is wanted twice, Python's importing is left as it is. Only statements are led, so airfl
imports its own packages with those, and never with `importlib.import_module`.
"""

import builtins
import importlib
import pkgutil
import sys
from collections.abc import Mapping, Sequence
from importlib.machinery import ModuleSpec
from importlib.util import find_spec, module_from_spec
from pathlib import Path
from types import ModuleType
from typing import Any

_OUR_PACKAGES = frozenset({"calibration", "devices", "edge_server", "fl", "flowgraphs"})
_RESERVED = frozenset({"airfl", "airfl_core", "airfl_link"})
_OUR_ROOT = Path(__file__).resolve().parents[1]


class _Annex:
    """A private package, for those modules of a folder whose names are taken."""

    def __init__(self, package: str, folder: Path) -> None:
        self.package, self.folder = package, folder
        self.names: set[str] = set()

    def admit(self, top: str) -> None:
        if self.package not in sys.modules:
            spec = ModuleSpec(self.package, None, is_package=True)
            spec.submodule_search_locations = [str(self.folder)]
            sys.modules[self.package] = module_from_spec(spec)
        self.names.add(top)
        _redirect_imports()

    def move_to(self, folder: Path) -> None:
        if folder != self.folder:
            self.folder, self.names = folder, set()
            for name in [name for name in sys.modules if _top(name) == self.package]:
                del sys.modules[name]

    def address(self, name: str) -> str:
        """The name under which a module of the folder is imported."""
        return f"{self.package}.{name}" if _top(name) in self.names else name

    def made(self, importer: Mapping[str, Any]) -> bool:
        """Whether these are the globals of a module that the folder holds."""
        top = _top(str(importer.get("__name__")).removeprefix(f"{self.package}."))
        file = Path(importer.get("__file__") or "")
        return file == self.folder / f"{top}.py" or file.is_relative_to(self.folder / top)


_ours = _Annex("_airfl", _OUR_ROOT)
_plugins = _Annex("_airfl_plugins", _OUR_ROOT)
_plain_import: Any = None


def give_way() -> None:
    """Leave each of our names to a user's module that has it, or is ahead on Python's path."""
    for name in _OUR_PACKAGES - _ours.names:
        if _source_folder(name) != _OUR_ROOT:
            _ours.admit(name)
            continue
        # Python passes over a folder with no __init__.py for ours, so ours lends it its name.
        for folder in (Path(entry, name).absolute() for entry in sys.path):
            if _holds_code(folder) and not (folder / "__init__.py").exists():
                path = importlib.import_module(name).__path__
                if str(folder) not in path:
                    path.append(str(folder))


def import_plugin(name: str, folder: Path) -> ModuleType:
    """Import from `folder`, or else from Python's path, whatever has been imported before."""
    importlib.invalidate_caches()
    _plugins.move_to(folder)
    tops = {module.name for module in pkgutil.iter_modules([str(folder)])}
    tops |= {top for top in (_top(name), *_OUR_PACKAGES) if _holds_code(folder / top)}
    if "airfl_core" in tops:  # a checkout of airfl, whose packages are not the user's
        tops -= _OUR_PACKAGES
    for top in tops - {"__main__", *_RESERVED}:
        if _is_known(top) and _source_folder(top) != folder:
            _plugins.admit(top)
    sys.path.append(str(folder))  # last, so that no library takes a file there for another
    try:
        return importlib.import_module(_plugins.address(name))
    except ModuleNotFoundError as error:
        error.name = error.name and error.name.removeprefix(f"{_plugins.package}.")
        raise
    finally:
        sys.path.reverse()
        sys.path.remove(str(folder))
        sys.path.reverse()


def _redirect_imports() -> None:
    global _plain_import
    if _plain_import is None:
        _plain_import, builtins.__import__ = builtins.__import__, _import


def _import(
    name: str,
    globals: Mapping[str, Any] | None = None,
    locals: Mapping[str, Any] | None = None,
    fromlist: Sequence[str] | None = (),
    level: int = 0,
) -> ModuleType:
    address = name if level else _address(name, globals or {})
    module = _plain_import(address, globals, locals, fromlist, level)
    if address == name or fromlist:
        return module
    return sys.modules[f"{_top(address)}.{_top(name)}"]  # `import a.b` binds a


def _address(name: str, importer: Mapping[str, Any]) -> str:
    """Which of two namesakes an import statement means."""
    top = _top(name)
    if top not in _ours.names and top not in _plugins.names:
        return name
    if _is_ours(importer):
        return _ours.address(name)
    is_neighbour = top in _plugins.names and _plugins.made(importer)
    if top in _OUR_PACKAGES and name != top and _holds(_OUR_ROOT, name):
        theirs = _plugins.folder if is_neighbour else _source_folder(top)
        if not (theirs and _holds(theirs, name)):
            return _ours.address(name)
    if top in sys.stdlib_module_names and (name == top or not _holds(_plugins.folder, name)):
        return name
    return _plugins.address(name) if is_neighbour else name


def _is_ours(importer: Mapping[str, Any]) -> bool:
    top = _top(str(importer.get("__package__")))
    return top in {*_RESERVED, _ours.package, *_OUR_PACKAGES - _ours.names}


def _is_known(top: str) -> bool:
    return top in sys.modules or find_spec(top) is not None


def _source_folder(top: str) -> Path | None:
    """The folder from which this top-level name has been imported, or would be."""
    spec = getattr(sys.modules[top], "__spec__", None) if top in sys.modules else find_spec(top)
    if spec is None:
        return None
    places = spec.submodule_search_locations or [spec.origin] * spec.has_location
    return next((Path(place).parent.resolve() for place in places if place), None)


def _holds(folder: Path, name: str) -> bool:
    path = folder.joinpath(*name.split("."))
    return path.with_suffix(".py").is_file() or _holds_code(path)


def _holds_code(folder: Path) -> bool:
    return any(pkgutil.iter_modules([str(folder)]))


def _top(name: str) -> str:
    return name.partition(".")[0]
