"""The `jaxevans` command."""

import contextlib
import json
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import jax

from jaxevans.cli import cache
from jaxevans.cli.arguments import parse
from jaxevans.cli.commands import COMMANDS, check_plot, save_plot, to_json
from jaxevans.cli.encoding import spell_out
from jaxevans.cli.loading import explain, load
from jaxevans.errors import AccuracyWarning

__all__ = ["main"]

_FAILED, _FELL_SHORT, _INTERRUPTED = 1, 3, 130  # These are the exit statuses. argparse uses 2.


def _say(kind: str, message: object) -> None:
    print(f"jaxevans: {kind}: {str(message).replace('je.eigenvalues', '`jaxevans spectrum`')}", file=sys.stderr)


def _use_cache() -> Path | None:
    """Keeps compiled code between runs, since compiling is most of a run's time. Returns the folder, if local."""
    directory = cache.usable_directory(lambda message: _say("warning", message))
    jax.config.update("jax_compilation_cache_dir", directory)
    if directory and "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return Path(directory) if directory and "://" not in directory else None


def main(argv: Sequence[str] | None = None) -> int:
    """Runs the command on `argv`, by default the process's own arguments, and returns its exit status."""
    for stream in (sys.stdout, sys.stderr):
        spell_out(stream)
    try:
        args = parse(sys.argv[1:] if argv is None else argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    jax.config.update("jax_enable_x64", True)
    args.progress = None if sys.stdout.isatty() and not args.quiet else False
    caught: dict[str, type[Warning]] = {}
    with warnings.catch_warnings(), contextlib.ExitStack() as stack:
        warnings.simplefilter("always", AccuracyWarning)
        warnings.simplefilter("ignore", DeprecationWarning)  # These are meant for the developers of other libraries.
        warnings.showwarning = lambda message, category, *_, **__: caught.update({str(message): category})
        stack.enter_context(cache.kept(_use_cache()))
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
                save_plot(args.command, result, args.plot)
        except KeyboardInterrupt:
            _say("error", "Interrupted.")
            return _INTERRUPTED
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python fails again as it exits
            return _FAILED
        except Exception as error:
            _say("error", explain(error, args.model))
            return _FAILED
    for message in caught:
        _say("warning", message)
    return _FELL_SHORT if AccuracyWarning in caught.values() else 0
