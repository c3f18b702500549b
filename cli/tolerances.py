"""The report of `design --tolerances`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from . import output

if TYPE_CHECKING:
    from ..analysis.tolerances import Bounds, Tolerance
    from ..controller import GainTables


def report_tolerances(tables: "GainTables", figure: Path, quiet: bool) -> dict[str, Any]:
    """Find, plot and print the tolerances, and return them for JSON."""
    from ..analysis import figures
    from ..analysis.tolerance_figure import tolerance_figure
    from ..analysis.tolerances import tolerances

    with output.progress("Finding tolerances") as progress:
        found = tolerances(tables, progress)
    figures.save(tolerance_figure(tables.lab.name, found), figure)
    if not quiet:
        output.say()
        output.print_table(
            ["The plant may be off by", "for mean E_N > 0", "for peak E_N > 0", "for a stable loop"],
            [[one.key, *(_span(one, bounds) for bounds in (one.mean, one.peak, one.stable))] for one in found.values()],
        )
        output.say("A key that ends in .2 is off for particle 2 alone; the others are off for both.")
        output.say("A bound in brackets is where the search ended, not where the loop failed.")
    fields = ("key", "unit", "searched", "mean", "peak", "stable")
    return {name: {field: getattr(one, field) for field in fields} for name, one in found.items()}


def _span(tolerance: "Tolerance", bounds: "Bounds | None") -> str:
    from ..analysis.tolerances import shown_unit

    if bounds is None:
        return "not even when exact"
    scale, unit = shown_unit(tolerance)

    def figure(offset: float) -> str:
        return f"{float(f'{scale * offset:.3g}'):+g}"

    ends = zip(bounds, tolerance.searched, strict=True)
    return " to ".join(f"({figure(end)})" if bound is None else figure(bound) for bound, end in ends) + f" {unit}"
