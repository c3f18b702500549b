"""What a client writes and the server reads, without sockets."""

import json
import random

import numpy as np
import pytest

from levitangle.controller import InputError, load_lab
from levitangle.hardware import Client
from levitangle.hardware.live.requests import parse

VALID = [
    b'{"command":"entangle","timeout":2.5,"id":7}',
    b'{"command":"load","file":"lab.toml","changes":["loop.delay=1 us"]}',
    b'{"command":"inject","fault":"clipping","channel":2}',
]
SLIPS = [*(bytes([byte]) for byte in b'"{}[],:\\-.e09 \0\xff'), b"", b"\\n", b"\\ud800", b"e999", b"null", b"true"]


def test_a_damaged_request_means_what_json_says_or_gets_one_line():
    chance, taken = random.Random(0), 0
    for _ in range(5000):
        message = chance.choice(VALID)
        for _ in range(chance.randrange(1, 3)):
            at = chance.randrange(len(message))
            message = message[:at] + chance.choice(SLIPS) + message[at + chance.randrange(4) :]
        try:
            request = parse(message)
        except InputError as error:
            assert "\n" not in str(error) and len(str(error).encode()) < 400
        else:
            assert request.model_dump(exclude_unset=True) == json.loads(message)
            taken += 1
    assert 100 < taken < 2500


@pytest.mark.parametrize(
    "changes",
    [
        {"detectors.resonances": None},
        {"detectors.bandwidth": [None, "1 MHz"]},
        {"detectors.efficiency": np.array([0.3, 0.4]), "regulator.effort": np.float32(0.5)},
        {"stray.forces": [{"harmonic": 0, "amplitude": ("1 aN", "0.002 fN")}], "loop.delay": "0.4 µs"},
    ],
)
def test_changes_mean_to_a_server_what_they_mean_to_load_lab(changes, monkeypatch):
    monkeypatch.setattr(Client, "_ask", lambda client, command, **arguments: arguments)
    sent = Client().load(changes)["changes"]
    assert load_lab("coulomb-pair", sent) == load_lab("coulomb-pair", changes) != load_lab("coulomb-pair")
