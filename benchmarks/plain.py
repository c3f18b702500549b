"""The step law and the closed loop as plain NumPy loops: the baselines, and a second opinion on the kernels."""

import numpy as np
from numpy.typing import NDArray

from levitangle.controller import GainTables
from levitangle.controller.model import Model
from levitangle.controller.periodic import grid
from levitangle.sim.discretise import discretise


class PlainController:
    def __init__(self, tables: GainTables) -> None:
        self.gains, self.signals = tables.periodic, tables.signals
        self.phase, self.phase_step = 0.0, tables.sample_time / tables.drive.period
        self.estimate = np.zeros(len(tables.states))
        self.history = np.zeros((self.gains.taps.shape[1] + 1, 2))
        self.taps = self.gains.taps.transpose(0, 2, 1, 3).reshape(len(self.gains.taps), 2, -1)

    def step(self, volts: NDArray) -> NDArray:
        gains, signals, x = self.gains, self.signals, self.estimate
        position = self.phase * len(gains.offset)
        nearest = int(position + 0.5)
        b = nearest % len(gains.offset)
        self.phase = (self.phase + self.phase_step) % 1
        acting = self.history[-2:].ravel()
        offset = gains.offset[b] + gains.offset_slope[b] * (position - nearest)
        innovation = volts - offset - gains.observation[b] @ x - gains.feedthrough[b] @ acting
        innovation = np.where(np.abs(volts) <= 16 * signals.input_range, innovation, 0.0)
        self.estimate = x = gains.transition[b] @ x + gains.actuation[b] @ acting + gains.kalman[b] @ innovation
        wanted = signals.bias - gains.feedback[b] @ x - self.taps[b] @ self.history[:-1].ravel()
        out = np.clip(np.rint(wanted / signals.output_step) * signals.output_step, signals.minimum, signals.maximum)
        self.history[1:] = self.history[:-1]
        self.history[0] = out - signals.bias
        return out


class PlainLoop:
    """The controller, the plant with its converters, and the moments of the true state and of the estimate."""

    def __init__(self, tables: GainTables) -> None:
        self.lab, self.controller = tables.lab, PlainController(tables)
        self.plant = discretise(Model(tables.lab), grid(1024))
        self.factor, self.random = self.plant.noise_factor(), np.random.default_rng(0)

    def run(self, samples: int) -> NDArray:
        plant, controller, step = self.plant, self.controller, self.lab.input_step
        state, moments = np.zeros(len(controller.estimate)), np.zeros((2, 128, 4, 4))
        for noise in self.random.standard_normal((samples, len(state) + 2)):
            b, coarse = (int(controller.phase * bins + 0.5) % bins for bins in (1024, 128))
            moments[0, coarse] += np.outer(state[:4], state[:4])
            moments[1, coarse] += np.outer(controller.estimate[:4], controller.estimate[:4])
            acting = controller.history[-2:].ravel()
            moved = plant.transition[b] @ state + plant.actuation[b] @ acting + plant.drive[b] + self.factor[b] @ noise
            state = moved[:-2]
            controller.step(np.clip(np.rint(moved[-2:] / step) * step, -1.0, 1.0))
        return moments
