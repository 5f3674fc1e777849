"""Loading the Python files that a plan names, and the hash that identifies them in a record.

A file may import modules and packages that lie beside it. Those are private to one load of one plan, so two
plans' helpers of the same name never mix, and an edit counts from the next run. Every file is read once, before
any is run, so the hash is of the very code that ran.
"""

import ast
import builtins
import hashlib
import importlib.util
import sys
import traceback
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from fixtures.files.datafile import InputError

_FILES_MAX = 1000
_OUR_PACKAGES = ("looprig", "rig", "procedures", "instruments", "fixtures", "reports")


@dataclass(frozen=True)
class Code:
    """Code that is not looprig's own: `source` is its file or its package."""

    source: str
    sha256: str
    files: frozenset[str]

    def locate(self, error: BaseException) -> str:
        """Such as `check.py, line 7: ZeroDivisionError: division by zero`."""
        frames = [each for each in traceback.extract_tb(error.__traceback__) if each.filename in self.files]
        place = f"{frames[-1].filename}, line {frames[-1].lineno}" if frames else self.source
        return f"{place}: {type(error).__name__}: {error}"


def _code(source: str, root: Path, files: Mapping[Path, bytes]) -> Code:
    """The hash depends on the files' names and text, but not on their folder or their line ends."""
    digest = hashlib.sha256()
    for name, text in sorted((path.relative_to(root).as_posix(), text) for path, text in files.items()):
        digest.update(name.encode(errors="replace") + b"\0" + text.replace(b"\r\n", b"\n") + b"\0")
    return Code(source, digest.hexdigest(), frozenset(map(str, files)))


def installed_code(module: str) -> Code | None:
    """The installed package that holds this module, or None if that is looprig itself."""
    top = module.partition(".")[0]
    if top in _OUR_PACKAGES:
        return None
    return _package_code(top, Path(str(sys.modules[top].__file__ or sys.modules[module].__file__)))


@cache
def _package_code(top: str, file: Path) -> Code:
    """Hashed once, as it is imported once: a station goes on running the old code after an upgrade on disk."""
    files = file.parent.rglob("*.py") if hasattr(sys.modules[top], "__path__") else [file]
    return _code(f"package {top}", file.parent, {path: path.read_bytes() for path in files})


class UserFiles:
    """The Python files of one load of one plan. Each is run once, however often it is named."""

    def __init__(self) -> None:
        self._folders: dict[Path, _Folder] = {}

    def load(self, file: str, field: str, beside: str = "plan") -> tuple[ModuleType, Code]:
        """`field` says where the plan names the file, for an error."""
        path = Path(file)
        if not path.is_file():
            raise InputError(f"{field}: there is no {file}. Give its path from the {beside}'s folder.")
        path = path.resolve()
        folder = self._folders.setdefault(path.parent, _Folder(path.parent))
        code = Code(str(path), "", frozenset())
        try:
            code = _code(str(path), path.parent, folder.read(path))
            return folder.run(path.stem.replace(".", "_"), path), code
        except (Exception, SystemExit) as error:
            raise InputError(f"{field}: {code.locate(error)}. Mend it.") from None


class _Folder:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._prefix = f"looprig_user_{hashlib.sha256(bytes(path)).hexdigest()[:8]}."
        self._texts: dict[Path, bytes] = {}
        self._modules: dict[Path, ModuleType] = {}

    def read(self, file: Path) -> dict[Path, bytes]:
        """This file and all beside it that it can import, even from inside a function."""
        found: dict[Path, bytes] = {}
        waiting = [file]
        while waiting:
            if (path := waiting.pop()) in found:
                continue
            if len(found) == _FILES_MAX:
                raise ImportError(f"it imports over {_FILES_MAX} files beside it. Install them as a package")
            if path not in self._texts:
                self._texts[path] = path.read_bytes()
            found[path] = self._texts[path]
            for top in filter(self._is_beside, _imported(ast.parse(found[path], str(path)))):
                place = self._find(top)
                waiting += [place] if place.is_file() else place.rglob("*.py")
        return found

    def run(self, name: str, path: Path) -> ModuleType:
        if path not in self._modules:
            is_package, module = path.is_dir(), ModuleType(self._prefix + name)
            file = path / "__init__.py" if is_package else path
            module.__file__, module.__package__ = str(file), name if is_package else name.rpartition(".")[0]
            vars(module)["__builtins__"] = {**vars(builtins), "__import__": self._import}
            # Dataclasses and pydantic look a class's module up by its name.
            self._modules[path] = sys.modules[module.__name__] = module
            try:
                text = self._texts.get(file, b"") if is_package else self._texts[file]
                exec(compile(text, str(file), "exec", dont_inherit=True), vars(module))
            except BaseException:
                del self._modules[path]
                raise
        return self._modules[path]

    def _find(self, name: str) -> Path:
        folder = self._path.joinpath(*name.split("."))
        file = folder.with_name(f"{folder.name}.py")
        return file if file.is_file() and not (folder / "__init__.py").is_file() else folder

    def _is_beside(self, top: str) -> bool:
        """An installed module comes first, so that a file such as `serial.py` does not hide it."""
        place = self._find(top)
        if top in _OUR_PACKAGES or not (place.suffix == ".py" or any(place.glob("*.py"))):
            return False
        installed = importlib.util.find_spec(top)
        if installed is None:
            return True
        # It is also found there if the folder happens to be on Python's path.
        places = installed.submodule_search_locations or [installed.origin or ""]
        return any(Path(each).resolve() == place for each in places)

    def _module(self, name: str) -> ModuleType:
        parent, _, last = name.rpartition(".")
        if not (path := self._find(name)).exists() or (path.is_file() and path not in self._texts):
            raise ModuleNotFoundError(f"No module named {name!r}")
        package = self._module(parent) if parent else None
        fresh, module = path not in self._modules, self.run(name, path)
        if package and fresh:
            setattr(package, last, module)
        return module

    def _import(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Sequence[str] = (), level: int = 0
    ) -> ModuleType:
        if level:
            name = importlib.util.resolve_name("." * level + name, globals["__package__"])
        elif not self._is_beside(name.partition(".")[0]):
            return builtins.__import__(name, globals, locals, fromlist, 0)
        module = self._module(name)
        for item in fromlist or ():
            if not hasattr(module, item) and self._find(f"{name}.{item}").exists():
                self._module(f"{name}.{item}")
        return module if fromlist else self._module(name.partition(".")[0])


def _imported(tree: ast.AST) -> Iterable[str]:
    """The top-level names of a file's absolute imports."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            yield node.module.partition(".")[0]
