"""The paper's loop: a Kalman-Bucy filter and a linear-quadratic regulator, continuous and without delay."""

import numpy as np

from .closed_loop import ClosedLoop
from .compiled import Array
from .entanglement import Entanglement
from .lab.schema import Lab
from .model import Model
from .periodic import grid, interpolate, power_of_two, resolve
from .regulator import regulate
from .results import Convergence, IdealPerformance
from .solvers import continuous
from .solvers.fixed_point import Form, PeriodicSolution
from .solvers.hamiltonian import Coefficients


class IdealLoop:
    """The continuous loop of `lab`, solved to a relative `tolerance`. Making it solves the filter alone."""

    force_limit: Array | None = None

    def __init__(self, lab: Lab, tolerance: float = 1e-9) -> None:
        self.model = model = Model(lab, ideal=True)
        self._tolerance = tolerance
        (w1, cross), (_, w2) = model.W.tolist()
        self._precision = np.array([[w2, -cross], [-cross, w1]]) / (w1 * w2 - cross * cross)
        drive = model.drive
        self._points = 2 * power_of_two(8 * drive.fastest_cycles * max(2, drive.interaction.highest_order))

        def coefficients(phases: Array) -> tuple[Array, Array, Array]:
            a, c, v = model.matrices(phases)
            c = c if drive.pumps else c[0]
            return a, c.mT @ (self._precision @ c), v

        self.filter = self._solve(coefficients, "filter")

    def conditional(self) -> Entanglement:
        return Entanglement.of(self.filter.X, self._tolerance)

    def close(self, cost: Array, effort: float) -> ClosedLoop:
        m, b = self.model.controlled, self.model.B[: self.model.controlled]
        authority = b @ b.T / effort

        def control(phases: Array) -> tuple[Array, Array, Array]:
            weight = np.zeros((len(phases), m, m))
            weight[:, :4, :4] = interpolate(cost, phases)
            return self.model.matrices(phases)[0][:, :m, :m], authority, weight

        cost_to_go = self._solve(control, "control")

        def excess_noise(phases: Array) -> tuple[Array, Array, Array]:
            a, c, _ = self.model.matrices(phases)
            seen = c @ interpolate(self.filter.X, phases)[:, :, :m]
            closed = a[:, :m, :m] - authority @ interpolate(cost_to_go.X, phases)
            return closed, np.zeros((m, m)), seen.mT @ (self._precision @ seen)

        excess = self._solve(excess_noise, "lyapunov").X
        phases = grid(len(excess))
        gain = b.T @ interpolate(cost_to_go.X, phases) / effort
        covariance = interpolate(self.filter.X[:, :4, :4], phases) + excess[:, :4, :4]
        return ClosedLoop(effort, cost, cost_to_go, covariance, ((gain @ excess) * gain).sum(axis=2))

    def performance(self, least_points: int = 256) -> IdealPerformance:
        """The loop under the lab file's regulator."""
        model, closed = self.model, regulate(self)
        phases = grid(max(least_points, self._points))
        conditional = interpolate(self.filter.X, phases)
        lqr_gain = np.zeros((len(phases), 2, len(model.states)))
        lqr_gain[:, :, : model.controlled] = model.B[: model.controlled].T @ interpolate(closed.cost_to_go.X, phases)
        return IdealPerformance(
            conditional=Entanglement.of(conditional, self._tolerance),
            unconditional=Entanglement.of(interpolate(closed.covariance, phases), self._tolerance),
            force_rms=closed.force_rms,
            effort=closed.effort,
            filter=Convergence.of(self.filter, model.drive.period),
            regulator=Convergence.of(closed.cost_to_go, model.drive.period),
            kalman_gain=conditional @ model.matrices(phases)[1].mT @ self._precision @ model.volts_per_current,
            lqr_gain=lqr_gain / closed.effort,
        )

    def _solve(self, coefficients: Coefficients, form: Form) -> PeriodicSolution:
        """Solve on a table fine enough to interpolate, since each solution is a coefficient of the next."""
        drive = self.model.drive
        panels = drive.fastest_cycles * (2 if form == "filter" else 4)  # the filter's coefficients are the smoothest

        def solve(points: int) -> PeriodicSolution:
            return continuous.solve(coefficients, drive.period, points, form, self._tolerance, panels)

        solution = resolve(solve, lambda solution: solution.X, self._points, self._tolerance)
        self._points = len(solution.X)
        return solution
