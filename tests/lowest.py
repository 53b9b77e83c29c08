"""Print each requirement that has a lower bound, pinned to that bound."""

import re
import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
    for group in project["dependencies"], *project["optional-dependencies"].values():
        for name, version in re.findall(r"([\w-]+)>=([\d.]+)", " ".join(group)):
            print(f"{name}=={version}")
