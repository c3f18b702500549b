"""The plant emulator: the pair of particles in real time, as gateware, as its exact twin, and as the host sees it."""
