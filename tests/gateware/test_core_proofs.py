"""Proofs by induction on the whole four-state core, with Yosys's SAT solver.

Nothing is assumed of the inputs, the bus included. What memories, multipliers and adders give out is left free, so
the properties hold for any tables and any arithmetic.
"""

import pytest
from amaranth import Cat, Const, Module
from amaranth.back import rtlil
from amaranth.lib import wiring

from levitangle.controller.errors import LevitangleError
from levitangle.gateware.core.formats import Table
from levitangle.gateware.core.rtl import Core
from levitangle.gateware.primitives import delayed
from levitangle.gateware.tools.synthesis import run_yosys

pytestmark = pytest.mark.slow


def within_limits(m, core, strictly=0):
    """Each DAC word lies within the limits of the clock before, if those are in order."""
    claims = []
    for k, dac in enumerate(core.dac):
        low, high = (delayed(m, core.registers[f"{name}_{k + 1}"]) for name in ("minimum", "maximum"))
        claims.append((low > high) | ((low <= dac) & (dac <= high) & ~(strictly & (dac == high))))
    return Cat(claims).all()


def guarded(m, core):
    """The rule, and with it the facts that make it inductive."""
    r, store = core.registers, core.store
    live, wanted, sealed = r["live"], r["wanted"], r["sealed"]
    claims = [
        ~core.enable | ((live >= Table.A) & core.locked),
        core.enable | (core.oscillator.duty == r["parked"]),
    ]
    for table in (Table.COOLING, Table.A, Table.B):
        needed = (live | wanted).any() if table == Table.COOLING else (live == table) | (wanted == table)
        claims += [
            ~needed | (sealed[table] & store.protected[table]),
            ~sealed[table] | (store.loading != table) | store.whole,
        ]
    steady = Cat(r[f"{name}_{k}"] for name in ("minimum", "maximum") for k in (1, 2))
    return Cat(*claims, (live == Table.NONE) | (steady == delayed(m, steady))).all()


def tight(m, core):
    return within_limits(m, core, strictly=delayed(m, Const(1)))


def never_entangles_unlocked(m, core):
    """False: the table stays live for the rest of the sample in which the lock goes."""
    return guarded(m, core) & ((core.registers["live"] < Table.A) | core.locked)


class Claims(wiring.Component):
    def __init__(self, states, claims):
        self._core, self._claims = Core(states), claims
        self._inputs = {
            name: member for name, member in self._core.signature.members.items() if member.flow == wiring.In
        }
        super().__init__(self._inputs | {claim.__name__: wiring.Out(1) for claim in claims})

    def elaborate(self, platform):
        m, core = Module(), self._core
        m.submodules.core = core
        wiring.connect(m, wiring.flipped(self.bus), core.bus)
        m.d.comb += [core.adc_valid.eq(self.adc_valid), core.reference.eq(self.reference)]
        m.d.comb += [word.eq(source) for word, source in zip(core.adc, self.adc, strict=True)]
        for claim in self._claims:
            m.d.comb += getattr(self, claim.__name__).eq(claim(m, core))
        return m


@pytest.fixture(scope="module")
def prove(tmp_path_factory):
    folder = tmp_path_factory.mktemp("proof")
    design = Claims(4, [within_limits, guarded, tight, never_entangles_unlocked])
    (folder / "design.il").write_text(rtlil.convert(design, name="top", emit_src=False))
    run_yosys(
        "read_rtlil design.il; hierarchy -top top; proc; flatten; memory_collect; opt_clean\n"
        "cutpoint t:$mem_v2 t:$mul t:$add t:$sub t:$neg t:$sshr t:$xor\n"
        "opt_clean -purge; write_rtlil free.il",
        folder,
    )

    def run(claim):
        name = claim.__name__
        script = f"read_rtlil free.il; delete -output o:* w:{name} %d; opt_clean -purge; dffunmap\n"
        run_yosys(script + f"sat -verify -tempinduct -maxsteps 5 -prove {name} 1", folder)

    return run


def test_the_outputs_never_leave_their_limits(prove):
    prove(within_limits)


def test_the_modulation_runs_only_under_a_sealed_protected_and_locked_periodic_table(prove):
    prove(guarded)


@pytest.mark.parametrize("claim", [tight, never_entangles_unlocked])
def test_a_false_claim_is_not_proved(prove, claim):
    with pytest.raises(LevitangleError, match="proof did fail"):
        prove(claim)
