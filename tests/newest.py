"""Print the path of the newest Python that is on the PATH, or that pyenv has installed."""

import os
import subprocess
import sys
from pathlib import Path


def version(python):
    """As a tuple; empty if it does not run, as a shim of pyenv's may not."""
    script = "import sys; print(*sys.version_info[:3])"
    result = subprocess.run([python, "-c", script], capture_output=True, text=True)
    return tuple(map(int, result.stdout.split())) if result.returncode == 0 else ()


if __name__ == "__main__":
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    folders = [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]
    found = [path for folder in folders for path in folder.glob("python3.[0-9][0-9]")]
    print(max([sys.executable, *found], key=version))
