"""Keeping Pyomo from importing libraries that no command asks of it.

When Pyomo finds SciPy already loaded it imports `scipy.stats`, and for Matplotlib `pyplot`. These
take longer than most solves. Hidden from it for a moment, they are left until it needs them. Only
the command line does this, because it owns its process.
"""

import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType

DEPENDENCIES = "pyomo.common.dependencies"
HIDDEN = ("scipy", "matplotlib")


class _Hiding(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        hidden = {name: sys.modules.pop(name) for name in HIDDEN if name in sys.modules}
        try:
            super().exec_module(module)
        finally:
            sys.modules.update(hidden)


class _Finder:
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        """None leaves a module to Python's own finders."""
        if name != DEPENDENCIES:
            return None
        spec = PathFinder.find_spec(name, path, target)
        if spec is None or not isinstance(spec.loader, SourceFileLoader):
            return None
        spec.loader = _Hiding(name, spec.loader.path)
        return spec


def keep_pyomo_lean() -> None:
    """It imports nothing itself, and takes effect if Pyomo is imported later."""
    sys.meta_path.insert(0, _Finder())
