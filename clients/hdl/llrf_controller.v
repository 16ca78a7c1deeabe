// A field controller: non-IQ down-conversion, PI with saturation, feed-forward, up-conversion.
//
// The ADC's IF is 7/33 of the clock. The DAC takes two samples a clock, at an IF of 203/264 of its
// own rate. Both phases are zero on the first clock after reset. Baseband signals are in quarters
// of an ADC count.
`timescale 1ns / 1ps

module llrf_controller #(
    parameter signed [17:0] KP = 930,         // DAC counts for each ADC count, times 2^8
    parameter signed [17:0] KI = 225,         // the same for each clock, times 2^16
    parameter signed [17:0] FEEDFORWARD = 195,  // the same for the setpoint, times 2^8
    parameter signed [17:0] BEAM_I = 6000,    // DAC counts that are added while there is beam
    parameter signed [17:0] BEAM_Q = 1900
) (
    input clk,
    input reset,
    input rf_permit,
    input beam_gate,
    input signed [17:0] setpoint_i,
    input signed [17:0] setpoint_q,
    input signed [15:0] adc,
    output signed [15:0] dac_0,
    output signed [15:0] dac_1
);
    wire signed [17:0] field_i, field_q;
    wire signed [15:0] drive_i, drive_q;
    wire idle = reset || !rf_permit;

    down_converter #(.M(7), .N(33)) down (clk, reset, adc, field_i, field_q);
    pi_axis #(KP, KI, FEEDFORWARD, BEAM_I) axis_i (clk, idle, beam_gate, setpoint_i, field_i, drive_i);
    pi_axis #(KP, KI, FEEDFORWARD, BEAM_Q) axis_q (clk, idle, beam_gate, setpoint_q, field_q, drive_q);
    up_converter #(.M(203), .N(264), .LANE(0)) up_0 (clk, reset, drive_i, drive_q, dac_0);
    up_converter #(.M(203), .N(264), .LANE(1)) up_1 (clk, reset, drive_i, drive_q, dac_1);
endmodule

// AMPLITUDE times the cosine and sine of 2 pi (FIRST + STEP k)/N, at clock k after reset.
module oscillator #(
    parameter integer STEP = 1, N = 4, FIRST = 0, AMPLITUDE = 65536
) (
    input clk,
    input reset,
    output signed [17:0] cosine,
    output signed [17:0] sine
);
    wire signed [31:0] cosines[0:N-1], sines[0:N-1];
    genvar n;
    generate
        for (n = 0; n < N; n = n + 1) begin : table_row
            localparam integer TURN = (FIRST + STEP * n) % N;
            assign cosines[n] = $rtoi($floor(AMPLITUDE * $cos(6.283185307179586 * TURN / N) + 0.5));
            assign sines[n] = $rtoi($floor(AMPLITUDE * $sin(6.283185307179586 * TURN / N) + 0.5));
        end
    endgenerate

    localparam integer LAST = N - 1;
    reg [$clog2(N)-1:0] row;
    always @(posedge clk) row <= reset || row == LAST[$clog2(N)-1:0] ? 0 : row + 1;
    assign cosine = cosines[row][17:0];
    assign sine = sines[row][17:0];
endmodule

// Mixes down, and sums the last N products: M whole periods, over which the image cancels.
module down_converter #(
    parameter integer M = 7, N = 33
) (
    input clk,
    input reset,
    input signed [15:0] adc,
    output signed [17:0] i,
    output signed [17:0] q
);
    wire signed [17:0] cosine, sine;
    oscillator #(.STEP(M), .N(N), .AMPLITUDE((2 << 20) / N)) lo (clk, reset, cosine, sine);

    // The sample that leaves the sum met the same phase of the oscillator as the one that enters.
    reg [16*N-1:0] past;
    wire signed [15:0] leaving = past[16*N-1-:16];
    wire signed [16:0] change = {adc[15], adc} - {leaving[15], leaving};
    reg signed [35:0] sum_i, sum_q;
    always @(posedge clk) begin
        past <= reset ? 0 : {past[16*(N-1)-1:0], adc};
        sum_i <= reset ? 36'sd0 : sum_i + change * cosine;
        sum_q <= reset ? 36'sd0 : sum_q - change * sine;
    end
    assign i = sum_i[35:18];
    assign q = sum_q[35:18];
endmodule

// One of I and Q. The integrator stands still while it would push a saturated output further.
module pi_axis #(
    parameter signed [17:0] KP = 0, KI = 0, FEEDFORWARD = 0, BEAM = 0
) (
    input clk,
    input idle,
    input beam_gate,
    input signed [17:0] setpoint,
    input signed [17:0] field,
    output reg signed [15:0] drive
);
    localparam signed [15:0] LIMIT = 28000;
    // Sums are in DAC counts times 2^18.
    localparam signed [47:0] SCALED_LIMIT = {14'd0, LIMIT, 18'd0};
    localparam signed [47:0] SCALED_BEAM = {{12{BEAM[17]}}, BEAM, 18'd0};

    reg signed [18:0] error;
    reg signed [47:0] integral, asked;
    wire is_high = asked > SCALED_LIMIT, is_low = asked < -SCALED_LIMIT;
    wire winds_up = error > 0 ? is_high : is_low;
    wire signed [47:0] direct = error * KP + setpoint * FEEDFORWARD;

    always @(posedge clk)
        if (idle) begin
            error <= 0;
            integral <= 0;
            asked <= 0;
            drive <= 0;
        end else begin
            error <= {setpoint[17], setpoint} - {field[17], field};
            if (!winds_up) integral <= integral + error * KI;
            asked <= (direct <<< 8) + integral + (beam_gate ? SCALED_BEAM : 48'sd0);
            drive <= is_high ? LIMIT : is_low ? -LIMIT : asked[33:18];
        end
endmodule

// One of the DAC's two samples a clock: Re((i + jq) e^(2 pi j M n/N)), for n = 2k + LANE.
module up_converter #(
    parameter integer M = 203, N = 264, LANE = 0
) (
    input clk,
    input reset,
    input signed [15:0] i,
    input signed [15:0] q,
    output reg signed [15:0] dac
);
    localparam integer LATENCY = 2;  // the oscillator runs this many clocks ahead of the pins
    wire signed [17:0] cosine, sine;
    oscillator #(.STEP(2 * M), .N(N), .FIRST(M * (2 * LATENCY + LANE))) lo (clk, reset, cosine, sine);

    reg signed [34:0] mixed;
    wire signed [18:0] whole = mixed[34:16];
    always @(posedge clk) begin
        mixed <= reset ? 35'sd0 : i * cosine - q * sine + 35'sd32768;
        dac <= reset ? 16'sd0 : whole > 32767 ? 16'sd32767 : whole < -32767 ? -16'sd32767 : whole[15:0];
    end
endmodule
