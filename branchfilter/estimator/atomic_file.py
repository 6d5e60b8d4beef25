"""Write a file so that, whenever the power fails, its path holds the old one or the new."""

from __future__ import annotations

import contextlib
import errno
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

_CURES = {
    errno.EISDIR: "Give the name of a file",
    errno.ENOSPC: "Free some space, or save elsewhere",
    errno.EACCES: "Save in a folder that you may write to",
}
#: From systems that cannot sync a folder, and folders that may be written but not read.
_CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.EBADF, errno.EACCES)


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a draft that takes the path's place once it is whole. Errors name the path."""
    target = Path(os.path.realpath(path))
    # Not the whole name, which may be as long as names can be.
    draft = target.parent / f".{target.name[:40]}.{uuid.uuid4().hex}.tmp"
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
        _sync(target.parent)
    except OSError as error:
        if not os.path.isdir(target.parent) and error.errno in (errno.ENOENT, errno.ENOTDIR):
            raise FileNotFoundError(
                f"{path} cannot be saved: there is no folder {target.parent}. Create it first."
            ) from None
        cure = _CURES.get(error.errno or 0, "Try another path")
        message = f"{error.strerror or error}. {cure}. Cannot save"
        raise OSError(error.errno, message, os.fspath(path)) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _sync(folder: Path) -> None:
    """Put a folder's entries on the disk; until then a crash may undo the renaming."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise
