"""The step law, and the tables that it reads. Every back end is a rendering of these four lines.

With y the sample in volts, v[k] the output above its bias, d the whole samples of delay, and each matrix
taken from the table row nearest to the phase at which sample k began:

    acting     = (v[k-d-1], v[k-d-2])
    innovation = y - offset - observation x - feedthrough acting
    x         <- transition x + actuation acting + kalman innovation
    v[k]       = clip(round(-feedback x - sum(taps[j] v[k-1-j] for j in 0..d)))

x estimates the state at the end of the sample, about the orbit that the stray forces cause. `feedback` and
`taps` together apply the regulator to the state predicted for the moment when v[k] begins to act.
"""

from dataclasses import dataclass

from .compiled import Array
from .storage import stored


@dataclass(frozen=True)
class Gains:
    """The step law's matrices. The first axis is the bin: row b of n is for phase b / n."""

    transition: Array = stored("1", "the state across one sample; (bin, state, state)")
    actuation: Array = stored("1/V", "the state per volt of the starting, then the ending force; (bin, state, 4)")
    observation: Array = stored("V", "the sample per unit of state; (bin, 2, state)")
    feedthrough: Array = stored("1", "the sample per volt of the starting, then the ending force; (bin, 2, 4)")
    offset: Array = stored("V", "the mean sample, from offsets, pickup and stray forces; (bin, 2)")
    offset_slope: Array = stored("V", "the change of `offset` per bin, for phases off a bin's centre; (bin, 2)")
    kalman: Array = stored("1/V", "the Kalman gain; (bin, state, 2)")
    feedback: Array = stored("V", "the regulator's gain on the estimate; (bin, 2, state)")
    taps: Array = stored("1", "its gain on the outputs in flight, newest first; (bin, tap, 2, 2)")
    innovation_covariance: Array = stored("V^2", "what the model predicts for the innovation; (bin, 2, 2)")
    orbit: Array = stored("1", "the mean (X1, P1, X2, P2) under the stray forces; (bin, 4)")
    output_rms: Array = stored("V", "the predicted rms output about its bias; (bin, 2)")


@dataclass(frozen=True)
class Signals:
    """The converters' and actuators' levels. Arrays have one entry for each channel."""

    input_range: float = stored("V", "the ADC's full scale, either sign")
    output_step: float = stored("V", "outputs are rounded to multiples of this")
    bias: Array = stored("V", "the output for no force")
    minimum: Array = stored("V", "the lowest output")
    maximum: Array = stored("V", "the highest output")
    safe: Array = stored("V", "the output when the loop is released")
