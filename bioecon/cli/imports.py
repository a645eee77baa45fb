"""This module keeps Pyomo from importing libraries that no command asks of it.

When Pyomo finds SciPy already loaded it imports `scipy.stats`, and for Matplotlib `pyplot`. These
take longer than most solves. Hidden from it for a moment, they are left until it needs them. Only
the command line does this, because it owns its process.
"""

import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType

DEPENDENCIES = "pyomo.common.dependencies"  # the module that looks for what is loaded
HIDDEN = ("scipy", "matplotlib")


class _HidingLoader(SourceFileLoader):
    """A loader that takes the `HIDDEN` libraries out of `sys.modules` while its module runs."""

    def exec_module(self, module: ModuleType) -> None:
        hidden = {name: sys.modules.pop(name) for name in HIDDEN if name in sys.modules}
        try:
            super().exec_module(module)
        finally:
            sys.modules.update(hidden)


class _Finder:
    """An import hook that has Pyomo's `DEPENDENCIES` loaded by a `_HidingLoader`."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        """Return how to load that one module, or None to leave `name` to Python's own finders."""
        if name != DEPENDENCIES:
            return None
        spec = PathFinder.find_spec(name, path, target)
        if spec is None or not isinstance(spec.loader, SourceFileLoader):
            return None
        spec.loader = _HidingLoader(name, spec.loader.path)
        return spec


def keep_pyomo_lean() -> None:
    """Install the hook. This imports nothing, and takes effect if Pyomo is imported later."""
    sys.meta_path.insert(0, _Finder())
