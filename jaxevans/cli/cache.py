"""The folder in which compiled code is kept between runs."""

import contextlib
import os
import re
import stat
import sys
import tempfile
import warnings
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax

_LIMIT = "jax_compilation_cache_max_size"
_UNLIMITED = -1


def _chosen_directory() -> str:
    if (chosen := os.environ.get("JAX_COMPILATION_CACHE_DIR")) is not None:
        return chosen.removeprefix("file://")
    home = os.environ.get("XDG_CACHE_HOME", "")
    if not os.path.isabs(home):
        usual = {"darwin": "Library/Caches", "win32": "AppData/Local"}.get(sys.platform, ".cache")
        home = str(Path.home() / usual)
    return os.path.join(home, "jaxevans")


def _open_to_others(folder: Path) -> Path | None:
    """A path through which another user could change the folder's entries."""
    if not hasattr(os, "getuid"):
        return None
    status = folder.stat()
    if status.st_uid != os.getuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        return folder
    # Whoever can write to a parent can swap the folder, unless the parent is sticky, as /tmp is.
    exposed = [path for path in folder.parents if path.stat().st_mode & (stat.S_IWOTH | stat.S_ISVTX) == stat.S_IWOTH]
    if status.st_mode & (stat.S_IXGRP | stat.S_IXOTH):
        exposed += [path for path in folder.glob("*-cache") if path.stat().st_mode & stat.S_IWOTH]
    return exposed[0] if exposed else None


def usable_directory(warn: Callable[[str], None]) -> str | None:
    """Where the cache goes, or None. JAX runs what it finds there, so the folder must be the user's alone."""
    try:
        directory = _chosen_directory()
        if not directory or "://" in directory:
            return directory or None
        os.makedirs(directory, mode=0o700, exist_ok=True)
        tempfile.TemporaryFile(dir=directory).close()
        exposed = _open_to_others(Path(directory).resolve())
    except (OSError, RuntimeError):
        return None
    if exposed:
        warn(
            f"Other users can write to {exposed}, so the compilation cache is off. "
            "Set JAX_COMPILATION_CACHE_DIR to a folder of your own, with mode 700."
        )
    return None if exposed else directory


def _is_whole(entry: Path) -> bool:
    try:
        zlib.decompress(entry.read_bytes())
    except zlib.error:
        return False
    return True


def _discard(folder: Path, function: str) -> None:
    """JAX never overwrites an entry, and names only the function whose entry it could not read."""
    entries = [entry for entry in folder.glob("*-cache") if entry.name.startswith(f"{function}-")]
    for entry in [entry for entry in entries if not _is_whole(entry)] or entries:
        entry.unlink(missing_ok=True)


def _trim(folder: Path, limit: int) -> None:
    entries = {entry: entry.stat() for entry in folder.glob("*-cache")}
    for entry in sorted(entries, key=lambda entry: -max(entries[entry].st_atime, entries[entry].st_mtime)):
        if (limit := limit - entries[entry].st_size) < 0:
            entry.unlink(missing_ok=True)


@contextlib.contextmanager
def kept(folder: Path | None) -> Iterator[None]:
    """Replaces damaged entries as they are met, and keeps the folder within its limit, for which JAX needs filelock."""
    if folder is None:
        yield
        return
    show, limit = warnings.showwarning, getattr(jax.config, _LIMIT)

    def repair(message: Warning | str, *details: Any, **more: Any) -> None:
        # This comes before JAX compiles the function afresh, so the new entry is written in the same run.
        if damaged := re.match("Error reading persistent compilation cache entry for '(.*?)'", str(message)):
            with contextlib.suppress(OSError):
                _discard(folder, damaged[1])
        elif str(message).startswith("Error writing persistent compilation cache"):
            show(f"The compilation cache in {folder} could not be written.", *details, **more)
        else:
            show(message, *details, **more)

    jax.config.update(_LIMIT, _UNLIMITED)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("always", ".*persistent compilation cache")
            warnings.showwarning = repair
            yield
    finally:
        jax.config.update(_LIMIT, limit)
        if limit != _UNLIMITED:
            with contextlib.suppress(OSError):  # another run may be trimming too
                _trim(folder, limit)
