"""The board around the top level: processor, PLL and converters as Verilog, with the ports of `System` outside."""

import re

from levitangle.gateware.board.simulation import DRIVER, RtlRack
from levitangle.gateware.verilator import cached_library

STOPS_THE_CLOCK = 5461

# The converters' words fall as the voltage rises: 8191 - word is the signed code.
_BENCH = """
module bench (
    input clk, input [13:0] adc__0, adc__1, input sync_in, enable_in,
    output [13:0] dac__0, dac__1, output sync_out, enable_out,
    input [31:0] bus__addr, bus__wdata, input bus__wen, bus__ren, output [31:0] bus__rdata, output bus__ack
);
    wire [13:0] data;
    wire select, reset;
    reg [13:0] latched [0:1];
    initial begin latched[0] = 8191; latched[1] = 8191; end
    always @(edge clk) if (!reset) latched[select] <= data;
    assign dac__0 = 14'd8191 - latched[0], dac__1 = 14'd8191 - latched[1];
    levitangle top (
        .adc_clock_p(clk), .adc_clock_n(!clk), .adc_a(14'd8191 - adc__0), .adc_b(14'd8191 - adc__1),
        .dac_data(data), .dac_select(select), .dac_reset(reset),
        .sync_in(sync_in), .enable_in(enable_in), .sync_out(sync_out), .enable_out(enable_out)
    );
endmodule

// Only the 125 MHz output is modelled. Two ADC words of STOPS_THE_CLOCK stand for a lapse of the ADC's clock:
// the lock is lost, and as in the real PLL it comes back only after a reset.
module PLLE2_BASE (input CLKIN1, CLKFBIN, RST, PWRDWN, output CLKOUT0, CLKOUT1, CLKOUT2, CLKFBOUT, LOCKED);
    parameter CLKIN1_PERIOD = 0.0, REF_JITTER1 = 0.0, CLKOUT2_PHASE = 0.0;
    parameter CLKFBOUT_MULT = 0, CLKOUT0_DIVIDE = 0, CLKOUT1_DIVIDE = 0, CLKOUT2_DIVIDE = 0;
    reg [7:0] settling = 0;
    reg stopped = 0;
    always @(posedge CLKIN1) begin
        stopped <= !RST && (stopped || bench.adc__0 == `STOP && bench.adc__1 == `STOP);
        settling <= RST || stopped ? 0 : {settling, 1'b1};
    end
    assign CLKOUT0 = CLKIN1 && !(`LAPSES && stopped), LOCKED = settling[7];
endmodule

module IBUFDS (input I, IB, output O);
    assign O = I;
endmodule

module ODDR (input C, CE, D1, D2, R, S, output reg Q);
    parameter [0:0] INIT = 0;
    initial Q = INIT;
    always @(edge C) Q <= !R && (C ? D1 : D2);
endmodule
"""
# One of the processor's two master ports, with @ for its name. The top bit of the address chooses between them.
_PORT = """
    input @ACLK, @AWREADY, @WREADY, @BVALID, @ARREADY, @RVALID, @RLAST,
    input [11:0] @BID, @RID, input [1:0] @BRESP, @RRESP, input [31:0] @RDATA,
    output reg @AWVALID = 0, @WVALID = 0, @ARVALID = 0, output @BREADY, @RREADY,
    output [11:0] @AWID, @ARID, output [31:0] @AWADDR, @ARADDR, @WDATA,
    output [3:0] @AWLEN, @ARLEN, @WSTRB, output [1:0] @AWSIZE, @ARSIZE, @AWBURST, @ARBURST
"""
_MASTER = """
    assign {@AWADDR, @ARADDR} = {2{bench.bus__addr}}, {@AWID, @ARID} = {2{bench.bus__addr[13:2]}};
    assign {@AWLEN, @ARLEN} = 0, {@AWSIZE, @ARSIZE} = 4'b1010, {@AWBURST, @ARBURST} = 4'b0101;
    assign {@BREADY, @RREADY} = 2'b11, @WDATA = bench.bus__wdata, @WSTRB = 15;
    wire @done = @BVALID && @BID == @AWID && @BRESP == 0 || @RVALID && @RID == @ARID && @RRESP == 0 && @RLAST;
    always @(posedge @ACLK) begin
        @AWVALID <= @chosen && bench.bus__wen || @AWVALID && !@AWREADY;
        @WVALID <= @chosen && bench.bus__wen || @WVALID && !@WREADY;
        @ARVALID <= @chosen && bench.bus__ren || @ARVALID && !@ARREADY;
    end
"""
_PORTS, _MASTERS = ([re.sub(r"@\b", f"MAXIGP{k}", text) for k in (0, 1)] for text in (_PORT, _MASTER))
_BENCH += f"""
module PS7 ({",".join(_PORTS)});
    wire MAXIGP1chosen = bench.bus__addr[31], MAXIGP0chosen = !MAXIGP1chosen;
    {"".join(_MASTERS)}
    assign bench.bus__ack = MAXIGP0done || MAXIGP1done, bench.bus__rdata = MAXIGP1chosen ? MAXIGP1RDATA : MAXIGP0RDATA;
endmodule
"""
_BUFFER = "module BUFG (input I, output O);\n    assign O = I;\nendmodule\n"


def rack_around(verilog, cells=None):
    """A rack whose one board is this top level. A netlist comes with models of its `cells`, and a steady clock."""
    sources = {"bench.sv": _BENCH, "cells.sv": cells or _BUFFER, "top.v": verilog}
    flags = [f"-DSTOP={STOPS_THE_CLOCK}", f"-DLAPSES={int(not cells)}"]
    library = cached_library(sources, lambda: sources, "bench", DRIVER, optimise=not cells, flags=flags)
    return RtlRack(library=library)
