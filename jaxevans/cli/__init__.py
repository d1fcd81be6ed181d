"""The `jaxevans` command."""

import contextlib
import json
import os
import sys
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path

import jax

from jaxevans.cli.arguments import parse
from jaxevans.cli.commands import COMMANDS, check_plot, save_plot, to_json
from jaxevans.cli.loading import explain, load
from jaxevans.errors import AccuracyWarning

__all__ = ["main"]

_FAILED, _FELL_SHORT, _INTERRUPTED = 1, 3, 130  # argparse takes 2


def _cache_directory() -> str:
    if (chosen := os.environ.get("JAX_COMPILATION_CACHE_DIR")) is not None:
        return chosen
    home = os.environ.get("XDG_CACHE_HOME", "")
    if not os.path.isabs(home):
        usual = {"darwin": "Library/Caches", "win32": "AppData/Local"}.get(sys.platform, ".cache")
        home = str(Path.home() / usual)
    return os.path.join(home, "jaxevans")


def _use_cache() -> None:
    """Keeps compiled code between runs, since compiling is most of a run's time."""
    try:
        directory = _cache_directory()
        if directory and "://" not in directory:
            os.makedirs(directory, mode=0o700, exist_ok=True)  # what is cached gets executed, so it is private
            tempfile.TemporaryFile(dir=directory).close()
    except (OSError, RuntimeError):
        directory = ""
    jax.config.update("jax_compilation_cache_dir", directory or None)
    if directory and "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _say(kind: str, message: object) -> None:
    print(f"jaxevans: {kind}: {str(message).replace('je.eigenvalues', '`jaxevans spectrum`')}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Runs the command on `argv`, by default the process's own arguments, and returns its exit status."""
    try:
        args = parse(sys.argv[1:] if argv is None else argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    jax.config.update("jax_enable_x64", True)
    _use_cache()
    args.progress = None if sys.stdout.isatty() and not args.quiet else False
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        warnings.filterwarnings("ignore", ".*persistent compilation cache")  # a damaged entry is compiled afresh
        try:
            if args.plot is not None:
                check_plot(args.plot)
            # What a user's file prints must not mix with the JSON.
            with contextlib.redirect_stdout(sys.stderr if args.json else sys.stdout):
                model = load(args.model, dict(args.set))
                result, fields = COMMANDS[args.command](model, args)
            record = {"model": args.model, "params": model.problem.params, **fields}
            print(json.dumps(to_json(record), allow_nan=False) if args.json else result, flush=True)
            if args.plot is not None:
                save_plot(result, args.plot)
        except KeyboardInterrupt:
            _say("error", "Interrupted.")
            return _INTERRUPTED
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python fails again as it exits
            return _FAILED
        except Exception as error:
            _say("error", explain(error, args.model))
            return _FAILED
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        _say("warning", message)
    return _FELL_SHORT if any(warning.category is AccuracyWarning for warning in caught) else 0
