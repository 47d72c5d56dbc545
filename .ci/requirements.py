"""Print what pyproject.toml requires, with the given extras, as a requirements file for pip."""

import argparse
import re
import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]


def expanded(requirements: list[str]) -> Iterator[str]:
    """An extra may take in others, as `goboc[text]`."""
    for requirement in requirements:
        if own := re.fullmatch(r"goboc\[(.*)\]", requirement):
            for extra in own[1].split(","):
                yield from expanded(PROJECT["optional-dependencies"][extra.strip()])
        else:
            yield requirement


def oldest(requirement: str) -> str:
    """An exact pin, so that pip refuses a bound that cannot be installed, and does not raise it."""
    if ">=" not in requirement:
        sys.exit(f"{requirement} has no lower bound; give it one in pyproject.toml")
    return requirement.replace(">=", "==", 1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("extras", nargs="*")
    parser.add_argument("--oldest", action="store_true", help="pin each to its lower bound")
    given = parser.parse_args()
    wanted = expanded([*PROJECT["dependencies"], *(f"goboc[{extra}]" for extra in given.extras)])
    print(*(map(oldest, wanted) if given.oldest else wanted), sep="\n")
