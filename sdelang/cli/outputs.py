"""The files that a command writes. They are checked before the work, and none may replace an input."""

import os
import tempfile
from argparse import Namespace
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from sdelang.data.files import listed
from sdelang.errors import DataError, WritingError, require_extra
from sdelang.safe_writing import replacing

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")


class UnwrittenError(WritingError):
    """The work is done, but a file of it could not be written."""

    def __init__(self, message: str, printed: str) -> None:
        super().__init__(message)
        self.printed = printed


def _is_same(first: Path, second: Path) -> bool:
    """Return whether two names lead to one file, by any links and in any spelling."""
    if first.exists() and second.exists():
        return first.samefile(second)
    return os.path.normcase(os.path.realpath(first)) == os.path.normcase(os.path.realpath(second))


def _files(name: str) -> list[Path]:
    try:
        return listed(name)
    except DataError:
        return []


def check_outputs(options: Namespace, inputs: Iterable[str | None]) -> None:
    """Refuse outputs that cannot be written, or that would replace an input or each other."""
    picture = getattr(options, "plot", None)
    taken = [(file, "also an input") for name in filter(None, inputs) for file in _files(name)]
    for name in filter(None, (options.save, picture)):
        file = Path(name).expanduser()
        try:
            if role := next((role for other, role in taken if _is_same(file, other)), None):
                raise WritingError(f"{name} is {role}, and would be overwritten. Choose another name.")
            _require_writable(Path(os.path.realpath(file)), name)
        except WritingError:
            raise
        except OSError as error:
            raise WritingError(f"Cannot write {name}: {error.strerror}. Choose another place.") from None
        taken.append((file, "given for two outputs"))
    if picture:
        if Path(picture).suffix.lower() not in _PICTURES:
            raise WritingError(
                f"--plot takes a file that ends in one of {', '.join(_PICTURES)}; got {picture}."
            )
        require_extra("matplotlib", "plot", "--plot")
        import matplotlib

        matplotlib.use("agg")


def _require_writable(file: Path, name: str) -> None:
    if not file.parent.is_dir():
        raise WritingError(f"Cannot write {name}: its folder does not exist.")
    if file.exists() and not file.is_file():
        raise WritingError(f"Cannot write {name}: it is not a regular file. Choose another name.")
    with tempfile.TemporaryFile(dir=file.parent):
        pass


def draw(figure: Any, file: str) -> None:
    with replacing(file) as temporary:
        figure.savefig(temporary, dpi=130)


def after_writing(printed: str, *writers: Callable[[], object]) -> str:
    """Run every writer, and return the text. If one fails, the error carries the text, so that it is not lost."""
    failures = []
    for writer in writers:
        try:
            writer()
        except Exception as error:
            failures.append(str(error) or type(error).__name__)
    if failures:
        raise UnwrittenError(" ".join(failures), printed)
    return printed
