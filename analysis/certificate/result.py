"""What `certify` returns."""

from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from ...controller.lab.schema import Lab
from ..innovations import InnovationReport
from .state import Band, Interval, State

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Claim = Literal["peak", "mean"]
Verdict = Literal["entangled", "not shown", "model rejected"]


@dataclass(frozen=True)
class ModelTest:
    """`p_value` is the chance of so large a departure under the model, and `finding` gives its size."""

    name: str
    p_value: float
    finding: str
    passed: bool


class Workings(NamedTuple):
    """What the figure and the report need beyond the result."""

    lab: Lab
    claim: Claim
    noise_correlation: float
    state: State | None
    innovations: InnovationReport


@dataclass(frozen=True)
class Certificate:
    """What a record shows of the true, unconditional state.

    Attributes:
        verdict: "entangled", "not shown" or "model rejected"; `reason` says why.
        confidence: with which each bound holds on its own.
        mean, peak: E_N over the modulation's phase, each with `value`, one standard `error`, `lower` and `upper`.
        by_phase: the same four as arrays, at each `phase` in periods. Its bounds hold at all phases at once.
            All three are None where the model is rejected, since no E_N follows from a wrong model.
        tests: of the model, each with `name`, `p_value`, `finding` and `passed`.
        notes: what the result assumes.
    """

    verdict: Verdict
    reason: str
    confidence: float
    mean: Interval | None
    peak: Interval | None
    by_phase: Band | None = field(repr=False)
    tests: tuple[ModelTest, ...] = field(repr=False)
    notes: tuple[str, ...]
    _workings: Workings = field(repr=False)

    def figure(self) -> "Figure":
        """For the two columns of a journal's page."""
        from .figure import certificate_figure

        return certificate_figure(self, self._workings)

    def report(self) -> dict[str, Any]:
        """What `levitangle certify --json` prints, in plain numbers and lists. It has the error budget too."""
        lab, claim, correlation, state, _ = self._workings
        report = {"verdict": self.verdict, "reason": self.reason, "claim": claim, "confidence": self.confidence}
        report |= {"notes": self.notes, "gain_uncertainty": lab.detectors.gain_uncertainty}
        report |= {"noise_correlation": correlation, "tests": [asdict(test) for test in self.tests]}
        if state is None:
            return report | dict.fromkeys(("mean", "peak", "budget", "by_phase"))
        return report | {
            "mean": asdict(state.mean),
            "peak": asdict(state.peak) | {"bias": state.peak_bias},
            "budget": dict(state.budget),
            "by_phase": {key: values.tolist() for key, values in asdict(state.by_phase).items()},
        }
