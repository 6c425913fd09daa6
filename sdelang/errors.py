"""The errors and the warning that sdelang raises."""

import importlib
import os
import sys
import warnings

_PACKAGE = os.path.dirname(__file__) + os.sep


class SdelangError(Exception):
    """Base of every error that sdelang raises on purpose."""


class ModelError(SdelangError, ValueError):
    """The equations, or an argument that refers to them, are not valid."""


class DataError(SdelangError, ValueError):
    """The data cannot be read, or do not suit the model."""


class FitError(SdelangError, RuntimeError):
    """The data do not determine the model, or the search for it failed."""


class SimulationError(SdelangError, RuntimeError, ValueError):
    """A simulation cannot start, or a path stopped being finite."""


class MissingExtraError(SdelangError, ImportError):
    """A feature needs a package that is not installed."""


class WritingError(SdelangError, OSError):
    """A file cannot be written."""


def require_extra(module: str, extra: str, feature: str) -> None:
    try:
        importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f'{feature} needs {module}. Install it with: pip install {module} (it is sdelang\'s extra "{extra}").'
        ) from error


def require_torch(feature: str) -> None:
    require_extra("torch", "torch", feature)


class SdelangWarning(UserWarning):
    """The result is usable, with the reservation that the message gives."""


def warn(message: str) -> None:
    """Issue an `SdelangWarning` that points at the caller's line, not at ours."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SdelangWarning, stacklevel=level)
