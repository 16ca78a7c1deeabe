// The reference controller and the twin of its station in one top level, wired pin to pin.
// Generate the twin first: llrf-emu twin station.toml -o twin
`timescale 1ns / 1ps

module twin_top (
    input clk,
    input rst,
    input signed [17:0] setpoint_i,
    input signed [17:0] setpoint_q,
    output signed [15:0] adc,
    output beam_gate,
    output overflow
);
    wire signed [15:0] dac_0, dac_1;
    wire rf_permit;

    llrf_controller controller (
        .clk(clk), .reset(rst), .rf_permit(rf_permit), .beam_gate(beam_gate),
        .setpoint_i(setpoint_i), .setpoint_q(setpoint_q),
        .adc(adc), .dac_0(dac_0), .dac_1(dac_1)
    );

    // With its register port tied off, the twin runs the station as the file gives it.
    llrf_twin twin (
        .clk(clk), .rst(rst), .trigger(1'b0),
        .adc(adc), .dac_0(dac_0), .dac_1(dac_1),
        .rf_permit(rf_permit), .beam_gate(beam_gate), .overflow(overflow),
        .beam_trigger(), .rf_gate(), .pulse_start(), .flat_top(), .clipped(),
        .s_axi_awaddr(10'd0), .s_axi_awvalid(1'b0), .s_axi_awready(),
        .s_axi_wdata(32'd0), .s_axi_wstrb(4'd0), .s_axi_wvalid(1'b0), .s_axi_wready(),
        .s_axi_bresp(), .s_axi_bvalid(), .s_axi_bready(1'b0),
        .s_axi_araddr(10'd0), .s_axi_arvalid(1'b0), .s_axi_arready(),
        .s_axi_rdata(), .s_axi_rresp(), .s_axi_rvalid(), .s_axi_rready(1'b0)
    );
endmodule
