"""A design and a run, as JSON and as a table."""

from typing import TYPE_CHECKING, Any

from . import output

if TYPE_CHECKING:
    from ..controller import GainTables, Lab
    from ..controller.results import Performance
    from ..sim import Run


def designed(lab: str, overrides: list[str] | None) -> "GainTables":
    """`design_aloud`, for a lab file or a preset."""
    from ..controller import load_lab

    return design_aloud(load_lab(lab, overrides or ()))


def design_aloud(lab: "Lab") -> "GainTables":
    """Design a lab, with progress, and pass on its warnings."""
    with output.progress("Designing (a first run also compiles, for about half a minute)"):
        from ..controller import design

        tables = design(lab)
    output.warn(tables.warnings)
    return tables


def design_report(tables: "GainTables") -> dict[str, Any]:
    return {
        "lab": tables.lab.name,
        "checksum": tables.checksum,
        "states": tables.states,
        "period": tables.drive.period,
        "ideal": _performance(tables.ideal),
        "predicted": _performance(tables.predicted),
        "warnings": list(tables.warnings),
    }


def run_report(run: "Run") -> dict[str, Any]:
    state = run.unconditional
    figures = {name: getattr(state, name) for name in ("mean", "peak", "mean_error", "peak_error")}
    measured = {"unconditional": figures, "force_rms": run.force_rms, "force_rms_error": run.force_rms_error}
    return {"duration": run.duration, "seed": run.seed, "measured": measured}


def _performance(loop: "Performance") -> dict[str, Any]:
    states = {"conditional": loop.conditional, "unconditional": loop.unconditional}
    solvers = {"filter": loop.filter, "regulator": loop.regulator}
    return {
        **{name: {"mean": state.mean, "peak": state.peak} for name, state in states.items()},
        "force_rms": loop.force_rms,
        "effort": loop.effort,
        **{
            name: {
                "residual": found.residual,
                "error": found.error,
                "multipliers": abs(found.multipliers),
                "span": found.span,
            }
            for name, found in solvers.items()
        },
    }


def print_summary(tables: "GainTables", run: "Run | None" = None) -> None:
    ideal, predicted = tables.ideal, tables.predicted
    output.say(
        f"{tables.lab.name}: {len(tables.states)} states, {len(tables.periodic.offset)} phase bins, "
        f"{tables.drive.period / tables.sample_time:.1f} samples a drive period"
    )
    rows = [
        [name, f"{state.mean:+.4f}", f"{state.peak:+.4f}", "" if force is None else f"{force:.4f}"]
        for name, state, force in (
            ("conditional (the limit)", ideal.conditional, None),
            ("ideal (no delay)", ideal.unconditional, ideal.force_rms),
            ("predicted (as built)", predicted.unconditional, predicted.force_rms),
        )
    ]
    if run is not None:
        state = run.unconditional
        figures = (f"{state.mean:+.4f} +- {state.mean_error:.4f}", f"{state.peak:+.4f} +- {state.peak_error:.4f}")
        rows.append([f"measured ({run.duration:.3g} s)", *figures, f"{run.force_rms:.4f} +- {run.force_rms_error:.4f}"])
    output.print_table(["", "mean E_N", "peak E_N", "rms force / Omega0"], rows)
    output.say("E_N above zero means entangled." + ("" if run is None else " Errors are one standard error."))
