// llrf_controller.v behind llrf_bridge.v. On a board, a UDP stack goes on the two streams.
`timescale 1ns / 1ps
`include "llrf_pins.vh"

module llrf_bridge_top #(
    parameter integer RETRY_CLOCKS = 125_000
) (
    input clk, rst, enable,
    input signed [17:0] setpoint_i, setpoint_q,
    output attached, failed, design_ce,
    output [31:0] retry_count,
    output [7:0] tx_tdata,
    output tx_tvalid, tx_tlast,
    output [15:0] tx_length,
    input tx_tready,
    input [7:0] rx_tdata,
    input rx_tvalid, rx_tlast, rx_tuser,
    output rx_tready
);
    wire design_rst;
    wire [31:0] flags;
    wire [`LLRF_ADC_BITS-1:0] adc;
    wire [`LLRF_DAC_BITS-1:0] dac;

    llrf_bridge #(.RETRY_CLOCKS(RETRY_CLOCKS)) bridge (
        .clk(clk), .rst(rst), .enable(enable), .attached(attached), .failed(failed),
        .retry_count(retry_count),
        .tx_tdata(tx_tdata), .tx_tvalid(tx_tvalid), .tx_tready(tx_tready), .tx_tlast(tx_tlast),
        .tx_length(tx_length),
        .rx_tdata(rx_tdata), .rx_tvalid(rx_tvalid), .rx_tready(rx_tready), .rx_tlast(rx_tlast),
        .rx_tuser(rx_tuser),
        .design_ce(design_ce), .design_rst(design_rst), .flags(flags), .adc(adc), .dac(dac)
    );

    // This controller has no clock enable, so its clock is gated. On a board, use the vendor's
    // clock gate in place of these three lines: BUFGCE, ALTCLKCTRL or DCCA.
    reg gate;
    always @(negedge clk) gate <= design_ce;
    wire design_clk = clk && gate;

    llrf_controller controller (
        .clk(design_clk), .reset(design_rst),
        .rf_permit(flags[`LLRF_FLAG_rf_permit]), .beam_gate(flags[`LLRF_FLAG_beam_gate]),
        .setpoint_i(setpoint_i), .setpoint_q(setpoint_q),
        .adc(adc[`LLRF_PIN_adc]), .dac_0(dac[`LLRF_PIN_dac_0]), .dac_1(dac[`LLRF_PIN_dac_1])
    );
endmodule
