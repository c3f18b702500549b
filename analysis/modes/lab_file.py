"""A lab file whose model has the fitted spectrum: the particles, their stray modes, and the noise."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...controller.compiled import Array
from ...controller.errors import InputError
from ...controller.lab import document
from ...controller.lab.load import parse_lab
from ...controller.lab.schema import Lab
from ...controller.particles import BOLTZMANN, HBAR, particle
from ..lab_text import rewritten
from ..replay import resting_model
from ..traces import Trace
from .pair import Pair, likely_modes, named_modes, pair_from
from .result import ModeFit

ROOM_TEMPERATURE = 300.0  # K
_MOST_RESONANCES = 8
_BLANK = """\
# From a recording's spectrum, by `levitangle calibrate`. A spectrum cannot give the keys marked "assumed":
# put in your own, and calibrate again with --lab and --temperature. docs/lab-file.md lists all the keys.

[particles]
frequency = "29.4 kHz"
damping = "1 Hz"
mass = "1.115 fg"  # assumed
backaction_rate = "0.05 Omega0"  # assumed

[gas]
temperature = "300 K"  # assumed, unless --temperature gave it

[coupling]
g0 = "0 Omega0"  # assumed, unless two channels showed the normal modes

[actuators]
gain = "5 aN/V"  # assumed, its sign too: never close the loop on this

[regulator]
cost = "energy"

[loop]
sample_time = "64 ns"  # assumed
delay = "320 ns"  # assumed

[converters]
input_range = "1 V"  # assumed

[detectors]
efficiency = 0.5  # assumed
gain = "50 mV/nm"  # from the mass and the temperature; its sign is assumed
"""


class Calibrated(NamedTuple):
    """The new lab, the index of each channel's own mode, and what its user must know."""

    lab: Lab
    particles: tuple[int, ...]
    notes: tuple[str, ...]


def calibrated_lab(
    trace: Trace,
    fit: ModeFit,
    start: Lab | None = None,
    *,
    wanted: Sequence[float] = (),
    temperature: float | None = None,
    gain_uncertainty: float = 0.0,
) -> Calibrated:
    """`start`, or a blank lab file, changed to fit a recording that was made with no feedback and no modulation.

    Channel k is taken as input k. `wanted` are the frequencies in Hz of the particles' modes. `temperature`, in K,
    fixes the detectors' gain by equipartition; without it the gain of `start` stands. `gain_uncertainty` is the
    relative error of that gain from all but the statistics.
    """
    lab, channels, notes = start or parse_lab(_BLANK), len(trace.channels), []
    if any(unit != "V" for unit in trace.units):
        notes.append("the recording states no voltage unit, so the lab file takes its numbers as volts")
    if start is None:
        notes.append('the lab file holds assumed values, marked "assumed"; give --lab to start from your own')
        temperature = temperature or ROOM_TEMPERATURE
    elif channels == 1:
        notes.append("one channel is taken as particle 1, alone in its trap; particle 2 keeps its values")

    mixing = np.array(lab.detectors.crosstalk) if channels == 2 else np.array([[lab.detectors.crosstalk[0][0] or 1]])
    unmixed = np.array([mode.rms for mode in fit.modes]) @ np.linalg.inv(mixing).T
    shapes = unmixed * np.sign(lab.detectors.gain[:channels])
    expected = [omega / (2 * math.pi) for omega in lab.particles.frequency] if start else []
    chosen = named_modes(fit.modes, wanted, channels) if wanted else likely_modes(fit.modes, shapes, expected)
    pair = pair_from(fit.modes, shapes, chosen, particle(lab, 0).mass / particle(lab, 1).mass)
    if len(set(chosen)) < channels:
        notes.append(
            "both channels show the same mode best, and each is taken as a particle; check, or give --frequency"
        )
    if not all(fit.modes[k].resolved for k in chosen):
        notes.append("a particle's linewidth is only an upper limit, and so are its damping and heating")

    editor = _Editor(lab, channels, twins=start is None)
    changes = {"particles.frequency": editor.each("particles.frequency", pair.frequency / (2e3 * math.pi), "kHz", 7)}
    if start is None:
        changes |= _loop_for(trace, pair)
    lab = editor.apply(changes)  # first, since other keys may be in units of Omega0
    changes = _coupling(lab, pair, notes) | _heating(editor, pair, temperature)
    if temperature and start is not None:
        errors = np.minimum(np.hypot(pair.relative_error, gain_uncertainty), 0.5)
        changes["detectors.gain_uncertainty"] = editor.each("detectors.gain_uncertainty", errors, "", 3, errors[0])
        if channels == 1 and lab.gas is None:
            notes.append("[gas] now gives both particles' thermal heating, each from its damping; check particle 2's")
    editor.apply(changes | _resonances(lab, fit, unmixed, pair, notes))
    new = editor.apply(_white_noise(editor, fit, mixing) | _slow_noise(editor, trace, fit))
    stated, now = (
        [(one.detectors.efficiency[k], particle(one, k).backaction) for k in range(channels)] for one in (lab, new)
    )
    if not np.allclose(stated, now, rtol=1e-3):
        notes.append("the stated recoil and efficiency cannot give this spectrum, and are moved until they can")
    return Calibrated(new, pair.modes, tuple(notes))


class _Editor:
    """Applies changes to a lab's text. With one channel, particle 2 is the twin of particle 1 or stays as it is."""

    def __init__(self, lab: Lab, channels: int, twins: bool) -> None:
        self.lab, self._channels, self._twins = lab, channels, twins

    def each(self, key: str, values: Any, unit: str, digits: int = 5, otherwise: float = 0.0) -> Any:
        """A key's value. `otherwise` is particle 2's, in `unit`, if it must stay and the file does not state it."""
        *texts, other = (f"{x:.{digits}g} {unit}" if unit else float(f"{x:.{digits}g}") for x in (*values, otherwise))
        if self._channels == 2 or self._twins:
            return texts if self._channels == 2 else texts[0]
        section, name = key.split(".")
        written = document.parse(self.lab.text).get(section, {}).get(name, other)
        return [texts[0], written[1] if isinstance(written, list) else written]

    def apply(self, changes: dict[str, Any]) -> Lab:
        text = rewritten(self.lab.text, changes, "calibrate")
        try:
            self.lab = parse_lab(text, self.lab.name)
        except InputError as error:
            raise InputError(f"the fit gives no valid lab file: {error}") from None
        return self.lab


def _loop_for(trace: Trace, pair: Pair) -> dict[str, Any]:
    step = f"{1e6 * max(1 / trace.rate, 2 * math.pi / pair.frequency.min() / 2000):.7g} us"
    largest = max(np.abs(stretch).max() for stretch in trace.stretches)
    span = min(1e4, max(1e-6, 2 ** math.ceil(math.log2(largest))))
    return {"loop.sample_time": step, "loop.delay": step, "converters.input_range": f"{span:g} V"}


def _coupling(lab: Lab, pair: Pair, notes: list[str]) -> dict[str, Any]:
    if pair.coupling is None:
        if len(pair.modes) == 2 and (lab.coupling.g0 or lab.coupling.distance):
            notes.append("the recording shows no normal modes of a coupled pair, so the coupling keeps its values")
        return {}
    g = f"{pair.coupling / lab.omega0:.5g} Omega0"
    notes.append(f"two modes are taken as the coupled pair's, with g = {g}; its sign rests on those of detectors.gain")
    if lab.coupling.parked is not None:
        return {"coupling.parked": g}
    if lab.coupling.distance is not None:
        notes.append("that g is not written, since the lab file derives it; adjust the distance or the charges")
        return {}
    return {"coupling.g0": g}


def _heating(editor: _Editor, pair: Pair, temperature: float | None) -> dict[str, Any]:
    """The damping, and what gives the modes their strength: the gain at a known temperature, or else the heating."""
    lab, each, channels = editor.lab, editor.each, len(pair.modes)
    bodies, hertz = [particle(lab, k) for k in (0, 1)], lab.omega0 / (2 * math.pi)
    zero_point = np.array([body.zero_point for body in bodies[:channels]])
    recoil = np.array([body.backaction for body in bodies[:channels]]) * lab.omega0
    gain = np.array(lab.detectors.gain[:channels])
    damping = each("particles.damping", pair.damping / (2 * math.pi), "Hz", 5, bodies[1].damping * hertz)
    changes = {"particles.damping": damping, "particles.thermal_heating": None}
    if temperature:
        total = 2 * pair.damping * BOLTZMANN * temperature / (HBAR * pair.frequency) + recoil
        gain = np.sign(gain) * np.sqrt(2 * pair.heating / total) / zero_point
        changes |= {"particles.thermal_rate": None, "gas.pressure": None, "gas.temperature": f"{temperature:.6g} K"}
        return changes | {"detectors.gain": each("detectors.gain", gain * 1e-6, "mV/nm")}
    total = 2 * pair.heating / (gain * zero_point) ** 2  # Gamma_ba + Gamma_th, in 1/s
    thermal = (total - recoil).clip(0) / (2 * math.pi)
    changes["particles.thermal_rate"] = each("particles.thermal_rate", thermal, "Hz", 5, bodies[1].thermal * hertz)
    return changes | {"gas": None} | (_recoil(editor, np.minimum(recoil, total)) if np.any(total < recoil) else {})


def _recoil(editor: _Editor, rates: Array) -> dict[str, Any]:
    second = particle(editor.lab, 1).backaction * editor.lab.omega0 / (2 * math.pi)
    written = editor.each("particles.backaction_rate", rates / (2 * math.pi), "Hz", 5, second)
    return {"particles.recoil_heating": None, "particles.backaction_rate": written}


def _white_noise(editor: _Editor, fit: ModeFit, mixing: Array) -> dict[str, Any]:
    """Electronic noise makes up what the stated shot noise leaves. A lower floor shows a stronger measurement."""
    lab, each, channels = editor.lab, editor.each, len(fit.floors)
    bodies = [particle(lab, k) for k in range(channels)]
    volts = np.array([body.zero_point for body in bodies]) * lab.detectors.gain[:channels]  # for each unit of X
    recoil, thermal = np.array([[body.backaction, body.thermal] for body in bodies]).T * lab.omega0
    efficiency = np.array(lab.detectors.efficiency[:channels])
    white = (
        np.array([floor.white if floor.white_error < floor.white else floor.white_error for floor in fit.floors]) ** 2
    )
    converters = lab.converters.input_noise**2 + lab.input_step**2 * lab.loop.sample_time / 6
    white, changes = np.maximum(white - converters, 0.01 * white), {}
    shot = volts**2 / (2 * efficiency * recoil)
    if (excess := np.maximum(mixing**2 @ shot / white, 1)).max() > 1:
        # An efficiency cannot pass 1; beyond that, more of the heating must be recoil.
        raised = np.minimum(np.maximum(efficiency * excess, 1) * recoil, recoil + thermal * (lab.gas is None))
        efficiency, shot = efficiency * excess * recoil / raised, shot / excess
        if efficiency.max() > 1 + 1e-9:
            raise InputError(
                "the floor is below the quantum limit for modes this weak, at this length scale; "
                "check detectors.gain or --temperature, and record with the feedback off"
            )
        changes["detectors.efficiency"] = each("detectors.efficiency", np.minimum(efficiency, 1), "")
        if np.any(raised > recoil):
            rest = (recoil + thermal - raised).clip(0) / (2 * math.pi)
            changes |= _recoil(editor, raised) | {"particles.thermal_rate": each("particles.thermal_rate", rest, "Hz")}
    electronic = np.sqrt((white - mixing**2 @ shot).clip(0))
    return changes | {"detectors.electronic_noise": each("detectors.electronic_noise", electronic, "V/sqrt(Hz)")}


def _slow_noise(editor: _Editor, trace: Trace, fit: ModeFit) -> dict[str, Any]:
    """The offsets, and the noise below a corner."""
    offsets = np.sum([stretch.sum(axis=0) for stretch in trace.stretches], axis=0) / trace.samples
    model = resting_model(editor.lab, len(fit.floors))
    (a,), (c,), _ = model.matrices(np.zeros(1))
    offsets += (c @ np.linalg.lstsq(a, model.force(np.zeros(1))[0])[0])[: len(offsets)]  # less what stray forces add
    changes = {"detectors.offset": editor.each("detectors.offset", offsets, "V", 6)}
    noise, corner = "detectors.low_frequency_noise", "detectors.low_frequency_corner"
    levels = editor.each(noise, [floor.low for floor in fit.floors], "V/sqrt(Hz)", 4)
    if seen := [floor.corner for floor in fit.floors if floor.low]:
        corners = [floor.corner if floor.low else seen[0] for floor in fit.floors]
        return changes | {noise: levels, corner: editor.each(corner, corners, "Hz", 4, seen[0])}
    if len(fit.floors) == 1 and editor.lab.detectors.low_frequency_noise:
        return changes | {noise: levels}
    return changes | {noise: None, corner: None}


def _resonances(lab: Lab, fit: ModeFit, unmixed: Array, pair: Pair, notes: list[str]) -> dict[str, Any]:
    """The other modes. A listed one that this recording could not have seen stays."""
    strays = sorted(set(range(len(fit.modes))) - set(pair.modes), key=lambda k: -np.abs(unmixed[k]).max())
    found = [(fit.modes[k].frequency, fit.modes[k].linewidth, [*unmixed[k], 0.0][:2]) for k in strays]
    nyquist = fit.spectrum.lines * fit.spectrum.spacing
    for old in lab.detectors.resonances:
        frequency, width = old.frequency / (2 * math.pi), old.linewidth / (2 * math.pi)
        if frequency > nyquist or (unmixed.shape[1] == 1 and abs(old.rms[1]) > abs(old.rms[0])):
            found.append((frequency, width, list(old.rms)))
    if len(found) > _MOST_RESONANCES:
        notes.append(f"a lab file takes {_MOST_RESONANCES} stray modes, so the weakest are left out")
    tables = [
        {"frequency": f"{frequency / 1e3:.7g} kHz", "linewidth": f"{width:.4g} Hz", "rms": [f"{x:.4g} V" for x in rms]}
        for frequency, width, rms in sorted(found[:_MOST_RESONANCES])
    ]
    return {"detectors.resonances": tables or None}
