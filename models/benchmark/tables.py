"""The benchmark's results as Markdown, and their places in a page."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence

from models.benchmark import workloads
from models.benchmark.footprints import USUAL_LENGTH
from models.benchmark.measurements import Contest, Row, Variants

TITLES = {"bert": "BERT-base", "minilm": "MiniLM", workloads.RERANKER: "ms-marco-MiniLM"}
_MB, _MS = 1e6, 1e-3


def render(contests: Mapping[str, Contest], variants: Mapping[str, Variants]) -> dict[str, str]:
    """Each piece of Markdown, by the name of its place."""
    pieces = {"machine": _machine(contests.values())} if contests else {}
    for model, contest in contests.items():
        pieces[f"{model} speed"] = _speed(TITLES[model], contest)
        pieces[f"{model} memory"] = _memory(TITLES[model], contest)
    return pieces | {
        f"{model} variants": _variants(TITLES[model], v) for model, v in variants.items()
    }


def fill(page: str, pieces: Mapping[str, str]) -> str:
    """Put each piece between `<!-- benchmark: NAME -->` and the next `<!-- end -->`."""
    for name, piece in pieces.items():
        found = re.search(rf"<!-- benchmark: {name} -->\n(.*?)<!-- end -->", page, re.DOTALL)
        if found:
            page = f"{page[: found.start(1)]}\n{piece}\n\n{page[found.end(1) :]}"
    return page


def _machine(contests: Iterable[Contest]) -> str:
    first, *_ = contests
    libraries = dict.fromkeys(row.footprint.library for row in first.rows.values())
    return f"{first.machine}.\n{', '.join(libraries)}."


def _speed(title: str, contest: Contest) -> str:
    """Batches are in texts a second, and single texts in milliseconds."""
    loads = contest.workloads
    headers = [
        f"{label} ({load.padding:.0%} padding), texts/s" if load.texts > 1 else f"{label}, ms"
        for label, load in loads.items()
    ]

    def rows() -> Iterator[list[str]]:
        for label, row in contest.rows.items():
            figures = (
                load.texts / row.seconds[name] if load.texts > 1 else row.seconds[name] / _MS
                for name, load in loads.items()
            )
            size, drift = row.footprint.bytes / _MB, row.footprint.drift
            yield [label, digits(size), f"{drift:.3f}", *map(digits, figures)]
        for label, row in contest.rows.items():
            if row.lead:
                leads = (f"**{row.lead[name]:.2f}**" for name in loads)
                yield [f"**{label} over the fastest peer**", "", "", *leads]

    return table([title, "File, MB", "Drift", *headers], rows())


def _memory(title: str, contest: Contest) -> str:
    def cells(row: Row) -> list[str]:
        memory = row.footprint.memory_bytes, row.footprint.large_batch_bytes
        return [
            digits(row.load_seconds / _MS),
            *(digits(m / _MB) for m in memory if m is not None),
        ]

    rows = [[label, *cells(row)] for label, row in contest.rows.items()]
    large = "After {} texts of {} tokens, MB".format(*workloads.LARGE_BATCH)
    headers = [title, "Load, ms", f"After {USUAL_LENGTH} tokens, MB", large]
    return table(headers[: len(rows[0])], rows)


def _variants(title: str, variants: Variants) -> str:
    rows = (
        [
            label,
            digits(row.seconds / _MS),
            f"{row.speed:.2f}",
            digits(row.load_seconds / _MS),
            digits(row.peak_load_bytes / _MB),
            f"{row.compile_seconds:.1f}" if row.compile_seconds else "",
        ]
        for label, row in variants.rows.items()
    )
    headers = f"{USUAL_LENGTH} tokens, ms", "Speed over float", "Load, ms", "Peak in load, MB"
    text = table([title, *headers, "Compile, s"], rows)
    return f"{text}\n\n`quantize_dynamic` takes {variants.quantize_dynamic_seconds:.1f} s."


def table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    rule = ["---", *["---:"] * (len(headers) - 1)]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in (headers, rule, *rows))


def digits(value: float) -> str:
    """Three, or more before the point."""
    return f"{value:#.3g}" if value < 99.95 else f"{value:,.0f}"
