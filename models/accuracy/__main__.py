"""`python -m models.accuracy DATA [STUDY ...]`: print each study's table as Markdown."""

import argparse
from collections.abc import Iterable
from pathlib import Path

from goboc import GobocError
from models.accuracy.datasets import MissingDataError
from models.accuracy.studies import STUDIES
from models.accuracy.tasks import all_tasks


def main(argv: list[str] | None = None) -> None:
    parser = _parser()
    arguments = parser.parse_args(argv)
    if unknown := [name for name in arguments.studies if name not in STUDIES]:
        parser.error(f"there is no study {unknown[0]!r}; choose from {', '.join(STUDIES)}")
    labels = {label for name in arguments.studies or STUDIES for label in STUDIES[name].forms}
    if unknown := [label for label in arguments.forms if label not in labels]:
        parser.error(f"there is no form {unknown[0]!r}; choose from {', '.join(sorted(labels))}")
    tasks = all_tasks(arguments.data)
    try:
        for name in arguments.studies or STUDIES:
            study = STUDIES[name]
            print(f"\n## {name}\n")
            _print_row(["Task", *study.headers])
            _print_row(["---"] * (1 + len(study.headers)))
            for key in study.tasks:
                if key in (arguments.tasks or tasks):
                    subset = key in study.subsets and not arguments.all_rows
                    for at, row in enumerate(study.table(tasks[key], subset, arguments.forms)):
                        _print_row(["" if at else tasks[key].title, *row])
    except (MissingDataError, GobocError) as error:
        parser.exit(1, f"{parser.prog}: error: {error}\n")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "python -m models.accuracy",
        description="Rerun the accuracy studies. Results are cached beside the zoo's models, so a "
        "run that is stopped goes on from there.",
    )
    parser.add_argument("data", type=Path, help="the folder of data sets")
    parser.add_argument("studies", nargs="*", help=f"{', '.join(STUDIES)}; by default, all")
    parser.add_argument("--tasks", nargs="+", choices=all_tasks(Path()), help="only these tasks")
    parser.add_argument("--forms", nargs="+", default=(), help="only the rows with these labels")
    parser.add_argument("--all-rows", action="store_true", help="use no subsets")
    return parser


def _print_row(cells: Iterable[str]) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
