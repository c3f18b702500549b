"""Behaviour for the 7-series block RAMs, written from their documented ports, since Yosys's models have none.

It covers one clock, both port modes, every width, byte writes, the three write modes and initial contents.
A netlist that uses output registers or cascades stops the simulation.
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
    localparam [SIZE-1:0] DATA = {{{data}}};
    localparam [SIZE/8-1:0] PARITY = {{{parity}}};

    reg [8:0] bytes [0:SIZE/8-1];
    reg [9*L-1:0] a = INIT_A, b = INIT_B;
    assign {{DOPADOP, DOADO}} = a, {{DOPBDOP, DOBDO}} = b;
    initial begin
        if (DOA_REG || DOB_REG || RAM_EXTENSION_A != "NONE") $fatal;
        for (int i = 0; i < SIZE / 8; i++) bytes[i] = {{PARITY[i], DATA[8*i +: 8]}};
    end

    // A word is its parity bits above its data bits. Addresses count data bits.
    function automatic [71:0] fetch(input int width, input int address);
        int at = address % SIZE;
        fetch = 0;
        if (width >= 9) for (int i = 0; i < width / 9; i++)
            {{fetch[64+i], fetch[8*i +: 8]}} = bytes[at / 8 / (width / 9) * (width / 9) + i];
        else for (int i = 0; i < width; i++) fetch[i] = bytes[at / 8][at % 8 / width * width + i];
    endfunction
    task automatic store(input int width, input int address, input [7:0] enable, input [63:0] data, input [7:0] parity);
        int at = address % SIZE;
        if (width >= 9) begin
            for (int i = 0; i < width / 9; i++)
                if (enable[i]) bytes[at / 8 / (width / 9) * (width / 9) + i] = {{parity[i], data[8*i +: 8]}};
        end else if (enable[0]) for (int i = 0; i < width; i++) bytes[at / 8][at % 8 / width * width + i] = data[i];
    endtask

    reg [71:0] word_a, word_b;
    always @(posedge CLKARDCLK or posedge CLKBWRCLK) begin
        word_a = fetch(READ_WIDTH_A, ADDRARDADDR);
        word_b = fetch(READ_WIDTH_B, ADDRBWRADDR);
        if (WIDE) begin
            if (ENBWREN && WRITE_WIDTH_B == 18 * L)
                store(WRITE_WIDTH_B, ADDRBWRADDR, WEBWE, {{DIBDI, DIADI}}, {{DIPBDIP, DIPADIP}});
            else if (ENBWREN) store(WRITE_WIDTH_B, ADDRBWRADDR, WEBWE, DIBDI, DIPBDIP);
            if (ENARDEN) a <= RSTRAMARSTRAM ? SRVAL_A : {{word_a[64 +: L], word_a[0 +: 8*L]}};
            if (ENARDEN) b <= RSTRAMARSTRAM ? SRVAL_B : {{word_a[64+L +: L], word_a[8*L +: 8*L]}};
        end else begin
            if (ENARDEN) store(WRITE_WIDTH_A, ADDRARDADDR, WEA, DIADI, DIPADIP);
            if (ENBWREN) store(WRITE_WIDTH_B, ADDRBWRADDR, WEBWE, DIBDI, DIPBDIP);
            if (WEA && WRITE_WIDTH_A && WRITE_MODE_A == "WRITE_FIRST") word_a = fetch(READ_WIDTH_A, ADDRARDADDR);
            if (WEBWE && WRITE_WIDTH_B && WRITE_MODE_B == "WRITE_FIRST") word_b = fetch(READ_WIDTH_B, ADDRBWRADDR);
            if (ENARDEN && RSTRAMARSTRAM) a <= SRVAL_A;
            else if (ENARDEN && !(WEA && WRITE_MODE_A == "NO_CHANGE")) a <= {{word_a[64 +: L], word_a[0 +: 8*L]}};
            if (ENBWREN && RSTRAMB) b <= SRVAL_B;
            else if (ENBWREN && !(WEBWE && WRITE_MODE_B == "NO_CHANGE")) b <= {{word_b[64 +: L], word_b[0 +: 8*L]}};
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


def primitives():
    """Verilog for every cell of a netlist: Yosys's own models, with these block RAMs."""
    others = re.sub(r"^module RAMB(18|36)E1\b.*?^endmodule", "", cell_models().read_text(), flags=re.M | re.S)
    return others + _block_ram("RAMB18E1", 2) + _block_ram("RAMB36E1", 4)
