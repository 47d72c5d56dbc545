"""The pages of `goboc.write_report`: one HTML file each, with inline SVG and no script."""

from pathlib import Path

from goboc.core.errors import OptionError
from goboc.core.io.atomic import check_file


def check_path(path: Path | None) -> Path | None:
    """Insist on the suffix, so that a slip cannot replace a model."""
    if path is None:
        return None
    if path.suffix.lower() not in (".html", ".htm"):
        raise OptionError(f"a report needs a file whose name ends in .html, not {str(path)!r}")
    check_file(path)
    return path
