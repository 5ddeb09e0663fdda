"""Optional dependencies, imported when first needed."""

import importlib
from typing import Any


class MissingExtraError(ImportError):
    """An optional dependency is not installed."""


def need(module: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f"{purpose} needs {error.name}: install cobeam with the extra '{extra}', "
            f'as in pip install ".[{extra}]"'
        ) from error
