"""Users' functions and classes in a scenario: found by name where allowed, and sent to workers by value."""

import contextlib
import hashlib
import importlib
import os
import sys
import sysconfig
import threading
import traceback
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from mcengine.errors import InputError, suggest
from mcengine.estimators.custom import name_of
from mcengine.models.assets.custom.model import CustomProcess
from mcengine.studies.shared.context import Context
from mcengine.studies.shared.fingerprint import fingerprint
from mcengine.studies.shared.grid import ModelEntry

# sys.path and cloudpickle's list of by-value modules belong to the whole process.
_BORROWING = threading.RLock()


@dataclass(frozen=True)
class ByValue:
    """A user's object that unpickles where its module cannot be imported."""

    code: Any

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            with _by_value(_own_modules(self.code)):
                return _restored, (cloudpickle.dumps(self.code),)
        except Exception as error:
            raise InputError(
                f"{name_of(self.code)} cannot be sent to workers: {error}. Keep open files, locks and connections out "
                "of it and of the globals that it uses, or run on threads."
            ) from None

    def may_name(self, word: str) -> bool:
        """False only if the word is nowhere in the user's code."""
        if _home(self.code) not in {"__main__", *_own_modules(self.code)}:
            return True
        try:
            return word.encode() in self.__reduce__()[1][0]
        except InputError:
            return True

    @property
    def checksum(self) -> str:
        own = {"__main__", _home(self.code), *_own_modules(self.code)}
        return fingerprint(self.code, lambda module: module in own)


def _restored(pickled: bytes) -> ByValue:
    return ByValue(cloudpickle.loads(pickled))


class _SentProcess(CustomProcess):
    def __reduce__(self) -> tuple[Any, ...]:
        return _process_of, (ByValue(self.code),)


def _process_of(sent: ByValue) -> CustomProcess:
    return _SentProcess(sent.code)


def names_code(kind: Any) -> bool:
    return isinstance(kind, str) and (":" in kind or kind.startswith("<"))


def find_code(key: str, given: Any, context: Context) -> tuple[str, Any]:
    """The text that stands for some code in the resolved scenario, and the code. `given` is it, or names it."""
    if not isinstance(given, str):
        return f"<{name_of(given)}>", given
    if given.startswith("<"):
        raise InputError(f"{key} = {given} was a Python object, which a store does not hold. Give the scenario's dict.")
    if not context.allow_code:
        raise InputError(
            f"{key} = {given!r} names Python code, and a scenario may not run code unless you allow it. "
            "If you trust it, add --allow-code (allow_code=True)."
        )
    place, _, name = given.rpartition(":")
    module = _imported(f"{key} = {given!r}", place, context.folder)
    try:
        return given, reduce(getattr, name.split("."), module)
    except AttributeError:
        public = [name for name, value in vars(module).items() if callable(value) and not name.startswith("_")]
        raise InputError(f"{key} = {given!r}: {place} has no {name!r}. {suggest(name, public)}") from None


def custom_model(key: str, value: Any, context: Context) -> ModelEntry | None:
    """The entry of `[models]` for a user's process: an object, or a table whose `kind` is a class or names one."""
    if isinstance(value, Mapping):
        given, parameters = value.get("kind"), {name: item for name, item in value.items() if name != "kind"}
        key = f"{key}.kind"
    else:
        given, parameters = value, {}
    is_data_or_ours = type(given).__module__.partition(".")[0] in ("builtins", "datetime", "mcengine")
    if is_data_or_ours and not (names_code(given) or isinstance(given, type)):
        return None
    kind, code = find_code(key, given, context)
    if not callable(getattr(code, "paths", None)):
        raise InputError(f"{key} = {kind} is not a process: it needs a method paths(asset, times, random).")
    if parameters and not isinstance(code, type):
        raise InputError(f"{key} = {kind} is an object, so it takes no {next(iter(parameters))}. Give its class.")

    def make(**chosen: Any) -> CustomProcess:
        try:
            return _SentProcess(code(**chosen) if isinstance(code, type) else code)
        except Exception as error:
            raise InputError(f"{kind} cannot be made from {chosen}: {error}") from None

    return ModelEntry(kind, make, parameters, ByValue(code).checksum)


def _imported(what: str, place: str, folder: Path) -> ModuleType:
    file = folder / Path(place).expanduser() if place.endswith(".py") else None
    if file is not None and not file.is_file():
        raise InputError(f"{what}: there is no file {file}. Paths are relative to the scenario file.")
    try:
        with _searching(folder if file is None else file.parent):
            return importlib.import_module(place) if file is None else _executed(file)
    except (Exception, SystemExit) as error:
        lines = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.name == "<module>"]
        where = f" (line {lines[-1].lineno} of {lines[-1].filename})" if lines else ""
        raise InputError(f"{what} cannot be imported{where}: {type(error).__name__}: {error}") from None


def _executed(file: Path) -> ModuleType:
    """The file's present text as a module that shadows no other. The same text runs only once."""
    file = file.resolve()
    text = file.read_bytes()
    name = f"{file.stem.replace('.', '_')}_{hashlib.sha256(bytes(file) + text).hexdigest()[:12]}"
    if name not in sys.modules:
        sys.modules[name] = module = ModuleType(name)  # dataclasses look their module up
        module.__file__ = str(file)
        try:
            exec(compile(text, file, "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


@contextlib.contextmanager
def _searching(folder: Path) -> Iterator[None]:
    with _BORROWING:
        sys.path.append(str(folder))
        importlib.invalidate_caches()
        try:
            yield
        finally:
            sys.path.remove(str(folder))


def _home(code: Any) -> str:
    return getattr(getattr(code, "func", code), "__module__", None) or ""


def _own_modules(code: Any) -> dict[str, ModuleType]:
    """The code's module, and the other uninstalled ones in or below the folder that it was imported from."""
    home = _home(code)
    if home.partition(".")[0] in ("mcengine", *sys.stdlib_module_names):
        return {}
    file = getattr(sys.modules.get(home), "__file__", None)
    root = Path(file).absolute().parents[home.count(".") + file.endswith("__init__.py")] if file else Path.cwd()
    libraries = (*map(sysconfig.get_path, ("stdlib", "platstdlib")), str(Path(__file__).parents[2]))
    installed = tuple(os.path.join(folder, "") for folder in libraries)
    own = {}
    for name, module in list(sys.modules.items()):
        path = vars(module).get("__file__") if isinstance(module, ModuleType) else None
        if isinstance(path, str) and path.endswith(".py") and module.__name__ == name != "__main__":
            beside = (
                path.startswith(os.path.join(root, "")) and not path.startswith(installed) and "-packages" not in path
            )
            if beside or name == home:
                own[name] = module
    return own


@contextlib.contextmanager
def _by_value(modules: Mapping[str, ModuleType]) -> Iterator[None]:
    with _BORROWING:
        added = [modules[name] for name in modules.keys() - cloudpickle.list_registry_pickle_by_value()]
        for module in added:
            cloudpickle.register_pickle_by_value(module)
        try:
            yield
        finally:
            for module in added:
                cloudpickle.unregister_pickle_by_value(module)
