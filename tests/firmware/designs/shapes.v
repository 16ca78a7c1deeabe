// One control law, dac = 4000 - adc / 2 a clock later, behind several kinds of ports.
`timescale 1ns / 1ps

module plain (
    input clk, input beam_gate,
    input signed [15:0] adc_i, adc_q,
    output reg signed [15:0] dac_i, dac_q,
    output flat_top
);
    // These have the names of flags, and none is an input.
    wire clipped = 1;
    reg rf_permit = 0, trigger = 1;
    initial {dac_i, dac_q} = 0;
    assign flat_top = 0;
    always @(posedge clk)
        if (clipped && !rf_permit && trigger && !flat_top) begin
            dac_i <= 16'sd4000 - (adc_i >>> 1) + (beam_gate ? 16'sd500 : 16'sd0);
            dac_q <= -(adc_q >>> 1);
        end
endmodule

// Bits 39 to 33 of the input belong to the test bench, and the output's top byte is X.
module packed_bus (input clk, input [39:0] s_tdata, output [39:0] m_tdata);
    wire [15:0] adc_i = s_tdata[15:0];
    wire [31:0] out;
    plain law (clk, s_tdata[32], adc_i, s_tdata[31:16], out[15:0], out[31:16], );
    assign m_tdata = {8'bx, s_tdata[39:33] == 7'd85 ? out : 32'd0};
endmodule

// Takes a word when it pleases, and shows the answer for one clock only.
module stalling (
    input clk, input beam_gate,
    input signed [15:0] adc_i, adc_q, input s_valid, output s_ready,
    output [15:0] dac_i, dac_q, output reg m_valid = 0, input m_ready,
    output reg [31:0] taken = 0
);
    reg [6:0] random = 1;
    reg signed [15:0] i, q;
    assign s_ready = s_valid && m_ready && random[0];
    assign dac_i = m_valid ? i : 16'bx, dac_q = m_valid ? q : 16'bx;
    always @(posedge clk) begin
        random <= {random[5:0], random[6] ^ random[5]};
        m_valid <= s_ready === 1;
        if (s_ready) taken <= taken + 1;
        i <= 16'sd4000 - (adc_i >>> 1) + (beam_gate ? 16'sd500 : 16'sd0);
        q <= -(adc_q >>> 1);
    end
endmodule
