"""Load an object from a user's module, given as `[FOLDER/]MODULE:NAME`, here or on a worker."""

import hashlib
import importlib
import os
import sys
import threading
from dataclasses import dataclass
from importlib.util import find_spec, module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any

from rcscme.errors import InputError, describe

VERSION = "__rcscme_version__"  # a loaded module's attribute: the hash of the text that it was made from
_FOLDER = "__rcscme_folder__"
_loading = threading.RLock()


def text_hash(text: bytes) -> str:
    return hashlib.sha256(text).hexdigest()[:16]


@dataclass(frozen=True)
class UserObject:
    """A name in one version of a module. It is small enough to send to a worker, which loads it there."""

    role: str  # for messages, such as "method"
    module: str
    name: str
    folder: str  # that holds the module, if it is not installed
    version: str  # a hash of the module's file

    @classmethod
    def find(cls, reference: str, role: str) -> "UserObject":
        """Locate the module in the given folder, the current folder or the installed packages."""
        place, _, name = reference.rpartition(":")
        folder, module = os.path.split(place.removesuffix(".py"))
        if not module or module.startswith(".") or not name.isidentifier():
            raise InputError(f"A {role} of your own is given as MODULE:NAME, not as {reference!r}.")
        is_local = folder or _file_in(os.getcwd(), module)
        folder = os.path.abspath(folder) if is_local else ""
        return cls(role, module, name, folder, text_hash(_source_file(module, folder, role).read_bytes()))

    @property
    def reference(self) -> str:
        """As `find` takes it, from any working directory."""
        return f"{os.path.join(self.folder, self.module)}:{self.name}"

    def source(self) -> tuple[Path, bytes]:
        """Read the module's file, and refuse another version of it."""
        file = _source_file(self.module, self.folder, self.role)
        if text_hash(text := file.read_bytes()) != self.version:
            raise InputError(
                f"The {self.role}'s module {self.module!r} is not the one that the run started with. "
                "Give every machine the same file, and run again."
            )
        return file, text

    def load(self) -> Any:
        """Give the object, or None if the module has no such name."""
        with _loading:
            module = sys.modules.get(self.module)
            # A cluster's worker outlives a run, and may hold the module as it was before an edit.
            if (getattr(module, VERSION, None), getattr(module, _FOLDER, None)) != (
                self.version,
                self.folder,
            ):
                module = self._execute(*self.source())
        return getattr(module, self.name, None)

    def _execute(self, file: Path, text: bytes) -> ModuleType:
        """Run the text itself, since Python's cached byte code misses an edit within one second."""
        other = sys.modules.get(self.module)
        if other and not hasattr(other, VERSION) and not _is_from(other, file):
            raise InputError(f"The {self.role}'s module has the name of another, {other}. Rename it.")
        spec = spec_from_file_location(self.module, file)
        assert spec is not None
        module = sys.modules[self.module] = module_from_spec(spec)
        if self.folder and self.folder not in sys.path:
            sys.path.append(self.folder)  # for the module's own imports
        importlib.invalidate_caches()
        try:
            exec(compile(text, file, "exec", dont_inherit=True), vars(module))
        except (Exception, SystemExit) as error:
            del sys.modules[self.module]
            raise _not_importable(self.module, self.role, error) from None
        vars(module).update({VERSION: self.version, _FOLDER: self.folder})
        return module


def _is_from(module: ModuleType, file: Path) -> bool:
    return os.path.realpath(getattr(module, "__file__", None) or "") == os.path.realpath(file)


def _file_in(folder: str, module: str) -> Path | None:
    path = Path(folder, *module.split("."))
    return next((file for file in (path / "__init__.py", path.with_suffix(".py")) if file.is_file()), None)


def _source_file(module: str, folder: str, role: str) -> Path:
    if folder:
        file = _file_in(folder, module)
    else:
        try:
            spec = find_spec(module)
        except (Exception, SystemExit) as error:  # it imports the packages above the module
            raise _not_importable(module, role, error) from None
        file = Path(spec.origin) if spec and spec.origin else None
    if file is None or not file.is_file():
        raise InputError(
            f"The {role}'s module {module!r} was not found in {folder or os.getcwd()}"
            f"{'' if folder else ' or among the installed packages'}. Check its name."
        )
    return file


def _not_importable(module: str, role: str, error: BaseException) -> InputError:
    cause = describe(error) if isinstance(error, Exception) else "it exits"
    return InputError(f"The {role}'s module {module!r} cannot be imported: {cause}")
