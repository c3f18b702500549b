"""The family of plants round a lab file: which numbers a record may move, and the lab that each choice makes.

Two things are no parameters, since no record holds them. Scaling every length, with the rates and gains to match,
leaves the samples as they were; only a temperature breaks that. And without trap modulation, recoil and gas heat alike.
"""

import cmath
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...controller.compiled import Array
from ...controller.lab.schema import Lab
from ...controller.lab.sections import Pickup, StrayForce
from ...controller.model import Model
from .experiment import Experiment

CORRELATION = "noise_correlation"  # of the force noises on the two particles
PHONON_KEYS = {"backaction_rate": "recoil_heating", "thermal_rate": "thermal_heating"}  # each is half its rate
_CHANNELS = (1, 2)
_PARTS = ("cos", "sin")
_SLIGHT_DAMPING = 1e-5  # Omega0; no record resolves less


@dataclass(frozen=True)
class Parameter:
    """One number of the plant, in SI and rad/s.

    Attributes:
        width: of its prior; with `logarithmic`, as the logarithm of a factor.
        limit: the standard error, in widths, beyond which the data have not fixed it.
        flaw: whether it is an imperfection, which a lab file takes on only where the data show it.
    """

    name: str
    start: float
    unit: str
    width: float
    logarithmic: bool = False
    limit: float = 0.3
    flaw: bool = False
    low: float = -math.inf
    high: float = math.inf

    def value(self, at: float) -> float:
        """At `at` widths from the start."""
        return self.start * math.exp(self.width * at) if self.logarithmic else self.start + self.width * at

    def error(self, at: float, widths: float) -> float:
        return widths * self.width * (abs(self.value(at)) if self.logarithmic else 1.0)


class Family:
    """The parameters that `experiments` may bear on, most important first.

    `in_gas` frees the damping and the thermal rate, however small the lab file has them.
    """

    def __init__(self, lab: Lab, experiments: Sequence[Experiment], in_gas: bool = False) -> None:
        self.start, self._model = lab, Model(lab)
        modulated = any(not one.parked for one in experiments)
        self._harmonics = sorted({1, *(term.harmonic for term in (*lab.stray.pickup, *lab.stray.forces))} - {0})
        self.parameters = [
            *self._mechanics(modulated, any(one.parked for one in experiments)),
            *self._noise(modulated, in_gas),
            *self._channels(min((one.lead - 2.01) * one.tables.sample_time for one in experiments)),
            *(self._stray() if modulated and self._model.drive.interaction.modulated else ()),
        ]

    @property
    def names(self) -> list[str]:
        return [one.name for one in self.parameters]

    @property
    def bounds(self) -> Array:
        """The lowest and the highest point."""
        return np.array([(np.array([one.low, one.high]) - one.start) / one.width for one in self.parameters]).T

    def _mechanics(self, modulated: bool, parked: bool) -> Iterator[Parameter]:
        lab, coupling, omega0 = self.start, self.start.coupling, self.start.omega0
        for k in _CHANNELS:
            yield Parameter(f"particles.frequency.{k}", lab.particles.frequency[k - 1], "1/s", 0.05, True)
        if parked and coupling.parked is not None:
            yield Parameter("coupling.parked", coupling.parked, "1/s", 0.05 * omega0)
        if modulated or coupling.parked is None:
            if coupling.distance is not None:
                yield Parameter("coupling.distance", coupling.distance, "m", 0.1, True)
            else:
                yield Parameter("coupling.g0", coupling.g0 or 0.0, "1/s", 0.05 * omega0)
        if not modulated:
            return
        if coupling.g1:
            yield Parameter("coupling.g1", coupling.g1, "1/s", max(0.7 * abs(coupling.g1), 0.01 * omega0))
        if amplitude := coupling.distance_amplitude:
            yield Parameter("coupling.distance_amplitude", amplitude, "m", 0.7 * abs(amplitude))
        if self._model.drive.interaction.modulated:
            yield Parameter("coupling.phase", coupling.phase, "rad", 1.0)
        for j, term in enumerate(coupling.harmonics, 1):
            yield Parameter(f"coupling.harmonics.{j}.amplitude", term.amplitude, "1/s", 0.02 * omega0, flaw=True)
            yield Parameter(f"coupling.harmonics.{j}.phase", term.phase, "rad", 1.0, flaw=True)
        if lab.trap_modulation is not None and (depth := lab.trap_modulation.amplitude / omega0):
            yield Parameter("trap_modulation.depth", depth, "", max(0.5 * abs(depth), 0.01), low=-0.99, high=0.99)
            yield Parameter("trap_modulation.phase", lab.trap_modulation.phase, "rad", 1.0)

    def _noise(self, modulated: bool, in_gas: bool) -> Iterator[Parameter]:
        omega0 = self.start.omega0
        for k, body, efficiency in zip(_CHANNELS, self._model.particles, self.start.detectors.efficiency, strict=True):
            yield Parameter(f"measurement_rate.{k}", efficiency * body.backaction * omega0, "1/s", 2.0, True, 0.15)
            rates = sorted([(body.backaction, "backaction_rate"), (body.thermal, "thermal_rate")], reverse=True)
            if in_gas:
                rates = [(rates[0][0], "thermal_rate")]
            for rate, key in rates[: 1 + (modulated and self._model.drive.pumps)]:
                if getattr(self.start.particles, PHONON_KEYS[key]) is not None:
                    rate, key = rate / 2, PHONON_KEYS[key]
                if rate:
                    yield Parameter(f"particles.{key}.{k}", rate * omega0, "1/s", 1.5, True, 0.25)
            if in_gas or body.damping > _SLIGHT_DAMPING:
                damping = body.damping if body.damping > _SLIGHT_DAMPING else 1e-3
                yield Parameter(f"particles.damping.{k}", damping * omega0, "1/s", 3.0, True, 0.1)

    def _channels(self, longest_delay: float) -> Iterator[Parameter]:
        lab, detectors = self.start, self.start.detectors
        for k, gain in zip(_CHANNELS, lab.actuators.gain, strict=True):
            yield Parameter(f"actuators.gain.{k}", gain, "N/V", abs(gain), limit=0.15)
        ratio = detectors.gain[1] / detectors.gain[0]
        yield Parameter("detectors.gain.ratio", ratio, "", 0.3, True, 0.15)
        delay = min(lab.loop.delay, longest_delay)
        yield Parameter("loop.delay", delay, "s", 0.2 / lab.omega0, limit=0.05, low=0.0, high=longest_delay)
        for j, mode in enumerate(detectors.resonances, 1):
            name = f"detectors.resonances.{j}"
            yield Parameter(f"{name}.frequency", mode.frequency, "1/s", 0.02, True)
            yield Parameter(f"{name}.linewidth", mode.linewidth, "1/s", 2.0, True)
            for k in _CHANNELS:
                yield Parameter(f"{name}.rms.{k}", mode.rms[k - 1], "V", max(map(abs, mode.rms)) or 1e-6)
        for i, j in ((1, 2), (2, 1)):
            yield Parameter(f"detectors.crosstalk.{i}.{j}", detectors.crosstalk[i - 1][j - 1], "", 0.1, flaw=True)
        for k in _CHANNELS:
            reach = lab.converters.input_range
            yield Parameter(f"detectors.offset.{k}", detectors.offset[k - 1], "V", 0.1 * reach, flaw=True)

    def _stray(self) -> Iterator[Parameter]:
        """Against the record's phase. The pair's common motion answers a force just as pickup does, so it is last."""
        lab = self.start
        for n in self._harmonics:
            for k, total in zip(_CHANNELS, self._phasors(lab.stray.pickup, n), strict=True):
                for part, value in zip(_PARTS, (total.real, -total.imag), strict=True):
                    reach = 0.05 * lab.converters.input_range
                    yield Parameter(f"stray.pickup.{n}.{part}.{k}", value, "V", reach, flaw=True)
        for pattern, sign in (("opposite", -1), ("common", 1)):
            for n in self._harmonics:
                first, second = self._phasors(lab.stray.forces, n)
                total, reach = (first + sign * second) / 2, 30 / self._model.particles[0].force_scale
                for part, value in zip(_PARTS, (total.real, -total.imag), strict=True):
                    yield Parameter(f"stray.forces.{n}.{part}.{pattern}", value, "N", reach, limit=0.1, flaw=True)

    def _phasors(self, terms: Sequence[Pickup | StrayForce], n: int) -> list[complex]:
        turn, own = n * self.start.coupling.phase, [term for term in terms if term.harmonic == n]
        return [sum((cmath.rect(term.amplitude[k], term.phase[k] + turn) for term in own), 0j) for k in (0, 1)]

    def correlation(self, point: Array) -> float:
        """Zero, unless `CORRELATION` was added to the parameters."""
        return sum(
            one.value(at) for one, at in zip(self.parameters, point.tolist(), strict=True) if one.name == CORRELATION
        )

    def lab(self, point: Array) -> Lab:
        """The plant at `point`. It is not validated, and its `text` is the start's: an efficiency may pass 1."""
        lab, omega0, bodies = self.start, self.start.omega0, self._model.particles
        values = {one.name: one.value(at) for one, at in zip(self.parameters, point.tolist(), strict=True)}
        for key, phonons in PHONON_KEYS.items():
            values |= {name.replace(phonons, key): 2 * value for name, value in values.items() if phonons in name}

        def pair(name: str, default: Sequence[float] = (0.0, 0.0)) -> tuple[float, float]:
            return values.get(f"{name}.1", default[0]), values.get(f"{name}.2", default[1])

        def fitted(section: Any, prefix: str, **more: Any) -> Any:
            own = {key: values[f"{prefix}.{key}"] for key, _ in section if f"{prefix}.{key}" in values}
            return section.model_copy(update=own | more)

        frequency = pair("particles.frequency")
        damping, backaction, thermal = (
            pair(f"particles.{key}", [getattr(body, key.removesuffix("_rate")) * omega0 for body in bodies])
            for key in ("damping", "backaction_rate", "thermal_rate")
        )
        rates = {"damping": damping, "backaction_rate": backaction, "thermal_rate": thermal}
        gain, mixing = lab.detectors.gain, lab.detectors.crosstalk
        tilt = (values["detectors.gain.ratio"] * gain[0] / gain[1]) ** 0.5
        detectors = fitted(
            lab.detectors,
            "detectors",
            efficiency=tuple(pair("measurement_rate")[k] / backaction[k] for k in (0, 1)),
            gain=(gain[0] / tilt, gain[1] * tilt),
            offset=pair("detectors.offset"),
            crosstalk=(pair("detectors.crosstalk.1", mixing[0]), pair("detectors.crosstalk.2", mixing[1])),
            resonances=tuple(
                fitted(mode, f"detectors.resonances.{j}", rms=pair(f"detectors.resonances.{j}.rms"))
                for j, mode in enumerate(lab.detectors.resonances, 1)
            ),
        )
        harmonics = tuple(fitted(term, f"coupling.harmonics.{j}") for j, term in enumerate(lab.coupling.harmonics, 1))
        coupling, trap = fitted(lab.coupling, "coupling", harmonics=harmonics), lab.trap_modulation
        if trap is not None:
            depth = values.get("trap_modulation.depth", trap.amplitude / omega0)
            trap = fitted(trap, "trap_modulation", amplitude=depth * frequency[0])
        unused = dict.fromkeys(PHONON_KEYS.values())
        return replace(
            lab,
            particles=fitted(lab.particles, "particles", frequency=frequency, **rates, **unused),
            gas=None,
            coupling=coupling,
            trap_modulation=trap,
            detectors=detectors,
            actuators=fitted(lab.actuators, "actuators", gain=pair("actuators.gain")),
            stray=self._stray_at(values, coupling.phase),
            loop=fitted(lab.loop, "loop"),
        )

    def _stray_at(self, values: dict[str, float], drive_phase: float) -> Any:
        stray = self.start.stray
        if "stray.pickup.1.cos.1" not in values:
            return stray
        pickup, forces = list[Any](), list[Any](term for term in stray.forces if not term.harmonic)
        for n in self._harmonics:
            first, second, common, opposite = (
                complex(values[f"stray.{key}.{n}.cos.{part}"], -values[f"stray.{key}.{n}.sin.{part}"])
                for key, part in (("pickup", 1), ("pickup", 2), ("forces", "common"), ("forces", "opposite"))
            )
            both = (pickup, Pickup, (first, second)), (forces, StrayForce, (common + opposite, common - opposite))
            for terms, kind, phasors in both:
                if any(phasors):
                    amplitude, phase = zip(
                        *(cmath.polar(z * cmath.rect(1, -n * drive_phase)) for z in phasors), strict=True
                    )
                    terms.append(kind.model_construct(harmonic=n, amplitude=amplitude, phase=phase))
        return stray.model_copy(update={"pickup": tuple(pickup), "forces": tuple(forces)})
