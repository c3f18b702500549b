"""A file of its own, so that this synthesis runs beside the other."""

import pytest


@pytest.mark.slow
def test_eight_states_fit_the_smaller_chip(command):
    found = command("gateware", "report", "--states", 8, "--json").json
    assert (found["chip"], found["states"], found["fits"]) == ("xc7z010", 8, True)
    assert found["longest_path_estimate_ns"] < found["clock_ns"], found["longest_paths"]
