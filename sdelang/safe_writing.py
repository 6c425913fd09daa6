"""Writing a file so that a failure leaves the old one whole."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sdelang.errors import WritingError


@contextmanager
def replacing(file: str | os.PathLike[str]) -> Iterator[Path]:
    """Yields a name to write to. It takes the file's place once all is on the disk."""
    target = Path(file).expanduser().resolve()
    temporary = target.with_name(f".{secrets.token_hex(6)}.{target.name[-100:]}")
    try:
        yield temporary
        with open(temporary, "rb+") as written:
            os.fsync(written.fileno())
        if target.is_file():
            shutil.copymode(target, temporary)
        elif target.exists():
            raise OSError(0, "it is not a regular file")
        os.replace(temporary, target)
    except OSError as error:
        raise WritingError(
            f"Cannot write {file}: {error.strerror or error}. Any file of that name is unchanged."
        ) from error
    finally:
        if temporary.exists():
            temporary.unlink()
