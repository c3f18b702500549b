"""E_N by phase, whose errors are mostly common to all phases: its band is too wide to show a shift."""

import numpy as np

from levitangle.analysis import certify
from support.records import recorded


def test_the_certified_curve_has_its_peak_where_the_state_does():
    record = recorded(0.25)
    band = certify(record).by_phase
    true = record.tables.predicted.unconditional.by_phase(len(band.phase))
    assert np.ptp(band.value - true) < np.ptp(true) / 4
