"""The errors and the warning that sdelang raises."""

import importlib
import os
import sys
import warnings
from collections.abc import Mapping
from types import MappingProxyType

from sdelang.terminal import printable

_PACKAGE = os.path.dirname(__file__) + os.sep


class SdelangError(Exception):
    """The base of every error that sdelang raises on purpose. Its message names the cause and a remedy.

    Examples
    --------
    >>> try:
    ...     sl.read("absent.csv")
    ... except sl.SdelangError as error:
    ...     print(error)
    Cannot read absent.csv: No such file or directory.
    """

    def __str__(self) -> str:
        return printable(super().__str__())


class ModelError(SdelangError, ValueError):
    """The equations, or an argument that refers to them, are not valid.

    Examples
    --------
    >>> try:
    ...     sl.Polynomial(-1)
    ... except sl.ModelError as error:
    ...     print(error)
    A polynomial's degree must be a whole number, 0 or more; got -1.
    """


class DataError(SdelangError, ValueError):
    """The data cannot be read, or do not suit the model.

    Examples
    --------
    >>> try:
    ...     sl.Trajectories([1.0, 2.0], dt=0)
    ... except sl.DataError as error:
    ...     print(error)
    dt must be a positive number, the time between points; got 0.
    """

    _answer: Mapping[str, object] = MappingProxyType({})  # arguments of `read` that would get past it


class FitError(SdelangError, RuntimeError):
    """The data do not determine the model, or the search for it failed.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> model = sl.SDE({x: -x * sl.dt + sl.wiener("W")})
    >>> data = sl.simulate(model, 0, t_end=100, dt=0.01, paths=50, seed=0)
    >>> a, b = sp.symbols("a b")
    >>> try:
    ...     sl.fit(sl.SDE({x: (a + b) * x * sl.dt + sl.wiener("W")}), data)
    ... except sl.FitError as error:
    ...     print(error)
    The data cannot tell apart a, b: ...
    """


class SimulationError(SdelangError, RuntimeError, ValueError):
    """A simulation cannot start, or a path stopped being finite.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> try:
    ...     sl.simulate(sl.SDE({x: x**2 * sl.dt}), 1, t_end=2, dt=0.01)
    ... except sl.SimulationError as error:
    ...     print(error)
    Path 0 blew up at t = ...
    """


class UnsupportedError(ModelError, DataError):
    """Some features of a model, its data and the options do not combine."""


class MissingExtraError(SdelangError, ImportError):
    """A feature needs a package that is not installed."""


class CompilerError(SdelangError, RuntimeError):
    """The installed numba does not work as the code generator expects."""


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
    """The result is usable, with the reservation that the message gives.

    Examples
    --------
    >>> import warnings
    >>> x = sp.Symbol("x")
    >>> model = sl.SDE({x: -x * sl.dt + sl.wiener("W")})
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     data = sl.simulate(model, 0, t_end=1, dt=0.3)
    >>> caught[0].category is sl.SdelangWarning
    True
    """


def warn(message: str) -> None:
    """Issue an `SdelangWarning` that points at the caller's line, not at ours."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SdelangWarning, stacklevel=level)
