"""Optional dependencies."""

import importlib
import types


class MissingExtraError(ImportError):
    """A feature was used without the package that it needs."""


def load(module: str, feature: str, extra: str) -> types.ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{feature} needs {module.partition('.')[0]}, which comes with the extra "
            f"sdgrad[{extra}]; in a clone, run: pip install '.[{extra}]'"
        ) from error
