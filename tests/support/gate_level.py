"""A netlist, made ready for Verilator.

Yosys's models of the 7-series block RAMs have no behaviour, so these are written from their documented ports. They
cover one clock, both port modes, one width of 9 bits or more, byte writes, reading first, and initial contents.
Any other use stops the simulation.
"""

import re

from levitangle.gateware.tools.synthesis import cell_models

_TEMPLATE = """
module {name} (
    input CLKARDCLK, CLKBWRCLK, ENARDEN, ENBWREN, REGCEAREGCE, REGCEB,
    input RSTRAMARSTRAM, RSTRAMB, RSTREGARSTREG, RSTREGB,
    input [{address_top}:0] ADDRARDADDR, ADDRBWRADDR,
    input [8*{lanes}-1:0] DIADI, DIBDI,
    input [{lanes}-1:0] DIPADIP, DIPBDIP, WEA,
    input [2*{lanes}-1:0] WEBWE,
    output [8*{lanes}-1:0] DOADO, DOBDO,
    output [{lanes}-1:0] DOPADOP, DOPBDOP
);
    parameter RAM_MODE = "TDP", WRITE_MODE_A = "WRITE_FIRST", WRITE_MODE_B = "WRITE_FIRST";
    parameter RAM_EXTENSION_A = "NONE", RAM_EXTENSION_B = "NONE", DOA_REG = 0, DOB_REG = 0;
    parameter READ_WIDTH_A = 0, READ_WIDTH_B = 0, WRITE_WIDTH_A = 0, WRITE_WIDTH_B = 0;
    parameter [9*{lanes}-1:0] INIT_A = 0, INIT_B = 0, SRVAL_A = 0, SRVAL_B = 0;
    parameter [255:0] {declarations};
    localparam L = {lanes}, SIZE = 8192 * L, WIDE = RAM_MODE == "SDP";
    localparam WIDTH = READ_WIDTH_A | READ_WIDTH_B | WRITE_WIDTH_A | WRITE_WIDTH_B, BYTES = WIDTH / 9, BITS = 8 * BYTES;
    localparam [SIZE-1:0] DATA = {{{data}}};
    localparam [SIZE/8-1:0] PARITY = {{{parity}}};

    // Addresses count data bits. A port's register is its parity bits above its data bits.
    wire [$clog2(SIZE/BITS)-1:0] at_a = ADDRARDADDR >> $clog2(BITS), at_b = ADDRBWRADDR >> $clog2(BITS);
    reg [16*L-1:0] data [0:SIZE/BITS-1];
    reg [2*L-1:0] parity [0:SIZE/BITS-1];
    reg [9*L-1:0] a = INIT_A, b = INIT_B;
    assign {{DOPADOP, DOADO}} = a, {{DOPBDOP, DOBDO}} = b;
    initial begin
        if (DOA_REG || DOB_REG || RAM_EXTENSION_A != "NONE" || WIDTH != 9 << $clog2(BYTES)) $fatal;
        if (WRITE_MODE_A != "READ_FIRST" || WRITE_MODE_B != "READ_FIRST") $fatal;
        if (DATA || PARITY) for (int i = 0; i < SIZE / BITS; i++) begin
            data[i] = DATA[BITS*i +: BITS];
            parity[i] = PARITY[BYTES*i +: BYTES];
        end
    end

    task automatic store(input int at, input [2*L-1:0] enable, input [16*L-1:0] bits, input [2*L-1:0] checks);
        for (int i = 0; i < BYTES; i++) if (enable[i]) begin
            data[at][8*i +: 8] = bits[8*i +: 8];
            parity[at][i] = checks[i];
        end
    endtask

    always @(posedge CLKARDCLK) begin
        if (ENARDEN) a <= RSTRAMARSTRAM ? SRVAL_A : {{parity[at_a][0 +: L], data[at_a][0 +: 8*L]}};
        if (WIDE) begin
            if (ENARDEN) b <= RSTRAMARSTRAM ? SRVAL_B : {{parity[at_a][L +: L], data[at_a][8*L +: 8*L]}};
            if (ENBWREN && WEBWE) store(at_b, WEBWE, {{DIBDI, DIADI}}, {{DIPBDIP, DIPADIP}});
        end else begin
            if (ENBWREN) b <= RSTRAMB ? SRVAL_B : {{parity[at_b][0 +: L], data[at_b][0 +: 8*L]}};
            if (ENARDEN && WEA) store(at_a, WEA, DIADI, DIPADIP);
            if (ENBWREN && WEBWE) store(at_b, WEBWE, DIBDI, DIPBDIP);
        end
    end
endmodule
"""


def _block_ram(name, lanes):
    data, parity = [f"INIT_{i:02X}" for i in range(32 * lanes)], [f"INITP_{i:02X}" for i in range(4 * lanes)]
    return _TEMPLATE.format(
        name=name,
        lanes=lanes,
        address_top=13 if lanes == 2 else 15,
        declarations=", ".join(f"{part} = 0" for part in data + parity),
        data=", ".join(reversed(data)),
        parity=", ".join(reversed(parity)),
    )


def _lookup(lut):
    *inputs, output = re.findall(r"\.(?:I\d|O)\((.*)\)", lut[2])
    return f"  assign {output} = {lut[1]} >> {{{', '.join(reversed(inputs))}}};"


def gate_level(netlist):
    """The netlist's Verilog, and models of its cells. A LUT becomes a shift, which builds and runs far faster."""
    verilog = re.sub(r"^  LUT\d #\(\n +\.INIT\((\S+)\)\n.*\n((?:    .*\n)+)  \);", _lookup, netlist.verilog, flags=re.M)
    others = re.sub(r"^module RAMB(18|36)E1\b.*?^endmodule", "", cell_models().read_text(), flags=re.M | re.S)
    return verilog, others + _block_ram("RAMB18E1", 2) + _block_ram("RAMB36E1", 4)
