"""Executes the notebooks, and fails if one does: `python notebooks/run.py [--write] [--jobs N] [NOTEBOOK ...]`."""

import argparse
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError
from traitlets.config import Config

LARGEST = 1_000_000  # bytes


def tidy(notebook: nbformat.NotebookNode) -> str:
    """Removes progress bars and what depends on the machine. Returns whatever else was written to stderr."""
    notebook.metadata = {
        "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
        "language_info": {"name": "python"},
    }
    noise = []
    for cell in notebook.cells:
        cell.metadata, kept = {}, []
        for output in cell.get("outputs", ()):
            if output.get("name") == "stderr":
                # A bar redraws its line after a carriage return, and erases it at the end.
                noise += [line.rpartition("\r")[2] for line in output.text.split("\n")]
            elif output.get("name") == "stdout" and kept and kept[-1].get("name") == "stdout":
                kept[-1].text += output.text
            elif "application/vnd.jupyter.widget-view+json" not in output.get("data", ()):
                kept.append(output)
        if cell.cell_type == "code":
            cell.outputs = kept
    return "\n".join(line for line in noise if line.strip() and not ("[" in line and line.rstrip().endswith("]")))


def run(path: Path, write: bool) -> str | None:
    """Returns what went wrong, if anything."""
    notebook = nbformat.read(path, as_version=4)
    try:
        with tempfile.TemporaryDirectory() as folder:
            # Over private sockets the kernel opens no port, and has no warning to give about that.
            sockets = {} if sys.platform == "win32" else {"transport": "ipc", "ip": f"{folder}/kernel"}
            NotebookClient(notebook, timeout=600, config=Config(KernelManager=sockets)).execute(cwd=folder)
    except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
        return str(error)
    noise = tidy(notebook)
    if "AccuracyWarning" in noise or (noise and write):
        return f"It wrote to stderr:\n{noise}"
    if (size := len(nbformat.writes(notebook).encode())) > LARGEST:
        return f"With its outputs it has {size} bytes, more than {LARGEST}."
    if write:
        nbformat.write(notebook, path)
    return None


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, all of them")
    parser.add_argument("--write", action="store_true", help="store the outputs in the notebooks")
    parser.add_argument("--jobs", type=int, default=1, help="how many to run at once")
    args = parser.parse_args()

    def passes(path: Path) -> bool:
        start = time.perf_counter()
        failure = run(path, args.write)
        print(f"{path.name}: {'FAILED' if failure else 'passed'} in {time.perf_counter() - start:.0f} s", flush=True)
        if failure:
            print(failure, file=sys.stderr)
        return not failure

    with ThreadPoolExecutor(args.jobs) as pool:
        return int(not all(list(pool.map(passes, args.notebooks or sorted(Path(__file__).parent.glob("*.ipynb"))))))


if __name__ == "__main__":
    sys.exit(main())
