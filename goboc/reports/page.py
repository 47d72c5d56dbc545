"""Fill a template and write it. Templates escape every value; only the filters here make markup."""

import io
import re
import warnings
from pathlib import Path

import jinja2
from markupsafe import Markup
from matplotlib.figure import Figure

import goboc
from goboc.core import display
from goboc.core.io.atomic import atomic_file

_NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))


def write_page(path: Path, template: str, **values: object) -> None:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        svg=svg,
        name=display.printable,
        breakable=lambda name: Markup("<wbr>").join(re.split("(?<=[./])", name)),
        size=display.size,
        quantity=display.quantity,
        count="{:,}".format,
        percent="{:.1%}".format,
    )
    page = environment.get_template(template).render(version=goboc.__version__, **values)
    with atomic_file(path) as draft:
        draft.write_text(page, encoding="utf-8")


def svg(figure: Figure, description: str) -> Markup:
    """`figure` as an element that scales with the page, described for screen readers."""
    drawn = io.StringIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The browser has more fonts.
        figure.savefig(drawn, format="svg", metadata=_NO_METADATA)
    attributes, _, body = drawn.getvalue().partition("<svg")[2].partition(">")
    view_box = re.findall(r'viewBox="([^"]*)"', attributes)[0]
    # Every figure numbers its groups from 1, and one page may not repeat an id.
    body = re.sub(r'<g id="[^"]*"', "<g", body)
    opening = Markup('<svg role="img" aria-label="{}" viewBox="{}">').format(description, view_box)
    return opening + Markup(body)
