"""`paper`: the paper's figures and claims, computed afresh."""

import math
from pathlib import Path
from typing import Annotated

import typer

from . import output
from .options import JsonOption


def paper(
    out: Annotated[Path, typer.Option("--out", "-o", metavar="DIR", help="For the figures and their numbers.")] = Path(
        "paper"
    ),
    draft: Annotated[bool, typer.Option("--draft", help="Coarse figures, quickly; the claims are the same.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Compute the figures of arXiv:2408.06251, and check its claims."""
    from ..analysis import figures
    from ..analysis.paper.claims import BEYOND, CLAIMS
    from ..analysis.paper.compute import compute
    from ..analysis.paper.draw import draw
    from ..controller.storage import replacing

    numbers = out / "numbers.json"
    with output.progress("Computing the paper") as progress, replacing(numbers) as temporary:
        temporary.touch()  # a folder that cannot be written is refused before the work
        results = compute(draft, progress)
        temporary.write_text(output.to_json(vars(results) | {"grids": results.grids._asdict()}), encoding="ascii")
    drawn = {out / f"{name}.png": figure for name, figure in draw(results).items()}
    for path, figure in drawn.items():
        figures.save(figure, path)

    files, values = [*drawn, numbers], results.claims
    if as_json:
        claims = {c.name: {"quantity": c.quantity, "paper": c.paper, **values[c.name]} for c in CLAIMS}
        beyond = {c.name: {"quantity": c.quantity, **values[c.name]} for c in BEYOND}
        output.print_json({"claims": claims, "beyond": beyond, "files": files})
        return
    rows = ([c.quantity, c.paper, *map(_number, values[c.name].values())] for c in CLAIMS)
    output.print_table(["Claim (rates in Omega0)", "paper", "physical", "printed"], rows)
    output.say("physical: C = sqrt(2 eta Gamma_ba). printed: the paper's C = sqrt(eta Gamma_ba), as if eta were half.")
    output.say()
    output.say("Beyond the paper: the least g0 for mean unconditional entanglement, at eta = 0.5 and g1 = 0.2 g0.")
    rows = ([c.quantity, *map(_number, values[c.name].values())] for c in BEYOND)
    output.print_table(["Sampled at 64 ns, delayed by 320 ns, with", "physical", "printed"], rows)
    output.say("Wrote " + ", ".join(map(str, files)))


def _number(value: float) -> str:
    return f"{value: .4f}" if math.isfinite(value) else " never"
