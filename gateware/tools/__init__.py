"""Open tools run on the gateware: Yosys synthesis, and an estimate of the longest path."""
