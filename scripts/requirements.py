"""Print what building, running and testing the package requires, one requirement to a line."""

import tomllib
from pathlib import Path

settings = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())
project = settings["project"]
wanted = [*settings["build-system"]["requires"], *project["dependencies"], "branchfilter[test]"]
for requirement in wanted:
    if requirement.startswith("branchfilter["):
        for extra in requirement.removeprefix("branchfilter[").removesuffix("]").split(","):
            wanted += project["optional-dependencies"][extra.strip()]
    elif ">=" in requirement:
        print(requirement)
    else:
        raise SystemExit(f"{requirement} has no lowest version. Give it one in pyproject.toml.")
