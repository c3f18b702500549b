"""The AXI3 bridge, under traffic in which every channel stalls at random."""

import random
from typing import NamedTuple

import pytest
from amaranth.sim import Simulator

from levitangle.gateware.board.axi import FIXED, INCREMENTING, OKAY, SLAVE_ERROR, WRAPPING, AxiBridge


class Burst(NamedTuple):
    id: int
    addr: int
    len: int
    size: int
    burst: int

    def addresses(self):
        """By the formulas of the AXI specification."""
        width, beats = 1 << self.size, self.len + 1
        if self.burst == FIXED:
            return [self.addr] * beats
        span = width * beats if self.burst == WRAPPING else 1 << 32
        return [self.addr // span * span + (self.addr + k * width) % span for k in range(beats)]


def random_burst(rng):
    kind, size = rng.choice([FIXED, INCREMENTING, INCREMENTING, WRAPPING]), rng.choice([0, 1, 2, 2, 2])
    length = rng.choice([1, 3, 7, 15]) if kind == WRAPPING else rng.choice([0, 0, rng.randrange(16)])
    address = rng.randrange(0x40000, 0x80000) * 4096 + (rng.randrange(4096 - 64) >> size << size)
    return Burst(rng.getrandbits(12), address, length, size, kind)


def content(address):
    return (address >> 2) * 2654435761 % 2**32


@pytest.mark.parametrize(("seed", "stall"), [(0, 0.0), (1, 0.4), (2, 0.8)])
def test_every_beat_reaches_the_bus_once_and_is_answered(seed, stall):
    rng, bridge = random.Random(seed), AxiBridge()
    axi, bus = bridge.axi, bridge.bus
    writes, reads = ([random_burst(rng) for _ in range(24)] for _ in range(2))
    strobes = [15] * 12 + [0, 3, 8]
    beats = [[(rng.getrandbits(32), rng.choice(strobes)) for _ in burst.addresses()] for burst in writes]
    stored, fetched, responses, replies, order = [], [], [], [], []

    def sender(channel, items):
        async def send(ctx):
            for item in items:
                ctx.set(channel.valid, 0)
                while rng.random() < stall:
                    for name in item:
                        ctx.set(getattr(channel, name), rng.getrandbits(len(getattr(channel, name))))
                    await ctx.tick()
                for name, value in (item | {"valid": 1}).items():
                    ctx.set(getattr(channel, name), value)
                await ctx.tick().until(channel.ready)
            ctx.set(channel.valid, 0)

        return send

    def receiver(channel, names, received):
        async def receive(ctx):
            offered = None
            while True:
                ready = rng.random() >= stall
                ctx.set(channel.ready, ready)
                _, _, valid, *values = await ctx.tick().sample(channel.valid, *(getattr(channel, n) for n in names))
                assert offered is None or (valid and values == offered), "an offer changed before it was taken"
                offered = values if valid and not ready else None
                if valid and ready:
                    received.append(tuple(values))

        return receive

    async def registers(ctx):
        while True:
            _, _, writing, reading, *request = await ctx.tick().sample(bus.wen, bus.ren, bus.addr, bus.wdata)
            if writing or reading:
                (stored if writing else fetched).append((request[0] >> 2, request[1] * writing))
                order.append(writing)
                for wait in reversed(range(rng.randint(1, 7))):
                    ctx.set(bus.ack, wait == 0)
                    ctx.set(bus.rdata, rng.getrandbits(32) if wait else content(request[0]))
                    _, _, *held = await ctx.tick().sample(bus.wen, bus.ren, bus.addr, bus.wdata)
                    assert held == [0, 0, *request]
                ctx.set(bus.ack, 0)

    expected_replies = [
        (burst.id, content(address), OKAY, int(k == burst.len))
        for burst in reads
        for k, address in enumerate(burst.addresses())
    ]

    async def until_done(ctx):
        for _ in range(500):
            await ctx.tick().repeat(50)
            if len(responses) >= len(writes) and len(replies) >= len(expected_replies):
                break
        await ctx.tick().repeat(50)

    simulator = Simulator(bridge)
    simulator.add_clock(8e-9)
    for bench in (
        sender(axi.aw, [burst._asdict() for burst in writes]),
        sender(axi.w, [{"data": data, "strb": strobe} for burst in beats for data, strobe in burst]),
        sender(axi.ar, [burst._asdict() for burst in reads]),
        receiver(axi.b, ("id", "resp"), responses),
        receiver(axi.r, ("id", "data", "resp", "last"), replies),
        registers,
    ):
        simulator.add_testbench(bench, background=True)
    simulator.add_testbench(until_done)
    simulator.run()

    assert replies == expected_replies
    assert fetched == [(address >> 2, 0) for burst in reads for address in burst.addresses()]
    pairs = list(zip(writes, beats, strict=True))
    assert responses == [(b.id, SLAVE_ERROR if any(0 < s < 15 for _, s in words) else OKAY) for b, words in pairs]
    assert stored == [
        (address >> 2, data)
        for burst, words in pairs
        for address, (data, strobe) in zip(burst.addresses(), words, strict=True)
        if strobe == 15
    ]
    assert 0 < sum(order[:40]) < 40, "neither direction starves the other"
