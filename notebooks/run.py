"""Execute the notebooks, or those named, and fail if any cell does. No file is changed."""

import os
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError

FOLDER = Path(__file__).resolve().parent


def execute(path):
    """The notebook at `path`, with its outputs."""
    with tempfile.TemporaryDirectory() as scratch:
        kernel = AsyncKernelManager(
            # With no installed kernels in view, the default is the interpreter that runs this.
            kernel_spec_manager=KernelSpecManager(kernel_dirs=[]),
            transport="ipc" if os.name == "posix" else "tcp",  # no open port, where possible
            connection_file=str(Path(scratch) / "kernel.json"),
        )
        client = NotebookClient(nbformat.read(path, as_version=4), kernel, timeout=600)
        return client.execute(cwd=str(FOLDER), cleanup_kc=True)


def skipped(notebook):
    """The reasons that a notebook printed for leaving something out."""
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    lines = "".join(output.get("text", "") for output in outputs).splitlines()
    return [line for line in lines if line.startswith("Skipped")]


def main(paths):
    failures = 0
    for path in paths:
        start = time.perf_counter()
        try:
            notebook = execute(path)
        except CellExecutionError as error:
            failures += 1
            print(f"{path.name}: FAILED\n{error}", flush=True)
        else:
            report = f"{path.name}: ok, {time.perf_counter() - start:.0f} s"
            print(report, *skipped(notebook), sep="\n    ", flush=True)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main([Path(name) for name in sys.argv[1:]] or sorted(FOLDER.glob("*.ipynb"))))
