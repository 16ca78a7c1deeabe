// Clocks a design in lockstep with `llrf-emu serve`, through the payload streams of a UDP stack.
//
// It asks the service for a block of ADC words, gives the design one enabled clock for each row,
// and sends the DAC words back. A request that gets no reply is sent again. A datagram counts only
// once it has come whole, so the design never sees a row twice or a part of a block.
//
// `llrf-emu header STATION -o llrf_pins.vh` writes the header. docs/reference/protocol.md has the
// frames.
`timescale 1ns / 1ps
`include "llrf_pins.vh"

module llrf_bridge #(
    parameter integer ROWS = 0,  // of a block. Zero takes the most that the loop delay allows.
    parameter integer RETRY_CLOCKS = 125_000,  // without a reply, before a request is repeated
    parameter integer TIMEOUT_S = 10  // of silence, before the service drops the drive. 0 is never.
) (
    input clk,
    input rst,

    input enable,  // high attaches. Low hands the drive back at the end of a block.
    output attached,
    output failed,  // the service refused, or is not in lockstep. It clears when `enable` goes low.
    output reg [31:0] retry_count,

    // To the UDP stack. A packet is the payload of one datagram.
    output [7:0] tx_tdata,
    output tx_tvalid,
    input tx_tready,
    output tx_tlast,
    output [15:0] tx_length,  // in bytes, steady while tx_tvalid is high

    // From the UDP stack. rx_tuser, on any byte, marks the datagram as damaged.
    input [7:0] rx_tdata,
    input rx_tvalid,
    output rx_tready,
    input rx_tlast,
    input rx_tuser,

    // To the design, which is held in reset with its clock enabled until the loop starts.
    output reg design_ce,
    output reg design_rst,
    output reg [31:0] flags,
    output [`LLRF_ADC_BITS-1:0] adc,
    input [`LLRF_DAC_BITS-1:0] dac
);
    localparam integer ADCS = `LLRF_ADC_WORDS, DACS = `LLRF_DAC_WORDS;
    localparam [8*ADCS-1:0] ADC_WIDTHS = `LLRF_ADC_WIDTHS;
    localparam [8*DACS-1:0] DAC_WIDTHS = `LLRF_DAC_WIDTHS;
    localparam [16*ADCS-1:0] ADC_PLACES = `LLRF_ADC_PLACES;
    localparam [16*DACS-1:0] DAC_PLACES = `LLRF_DAC_PLACES;

    localparam [31:0] MAGIC = 32'h46524C4C;
    localparam [7:0] VERSION = 1;
    localparam [7:0] ATTACH = 1, DRIVE = 3, DETACH = 5, ERROR = 7;  // a reply's kind is one more
    localparam [15:0] WORDS = 1;
    // Places and lengths in a frame, in words of 32 bits.
    localparam [8:0] HEADER = 8, ATTACH_END = 14, ATTACHED_END = 22, LONGEST = 368;
    localparam [8:0] ROW = ADCS[8:0] + 9'd1;

    // The upper half of a whole number as a double. The lower is zero up to 2^20.
    function [31:0] upper_half(input [31:0] number);
        integer power;
        begin
            upper_half = 0;
            for (power = 0; power <= 20; power = power + 1)
                if (number >> power == 1)
                    upper_half = ((1022 + power) << 20) + (number << (20 - power));
        end
    endfunction
    localparam [31:0] TIMEOUT = upper_half(TIMEOUT_S);

    localparam [3:0] IDLE = 0, BEGIN = 1, SEND = 2, WAIT = 3, STORE = 4, FETCH = 5, LOAD = 6, TICK = 7, FAILED = 8;
    reg [3:0] state;
    reg [7:0] kind;  // of the request
    reg [31:0] sequence_number, delay;
    reg [63:0] stamp;
    reg [8:0] rows, samples_end, rows_done;
    assign failed = state == FAILED;
    assign attached = !design_rst;

    // ---- Receiving. The last three bytes and this one make a word.
    reg [31:0] samples[0:511];
    reg [23:0] rx_before;
    reg [10:0] rx_count;
    reg rx_is_wanted, rx_is_error, rx_is_realtime, has_reply, has_error;
    reg [63:0] rx_first_sample;
    reg [31:0] rx_delay;
    reg [8:0] rx_rows;
    wire [31:0] rx_word = {rx_tdata, rx_before};
    wire [8:0] rx_place = rx_count[10:2];
    wire rx_ends_word = &rx_count[1:0];
    // A reply may come while its request is being repeated.
    wire is_listening = (state == BEGIN || state == SEND || state == WAIT) && !has_reply;
    wire rx_is_good = rx_is_wanted && is_listening && !rx_tuser;
    // These follow a clock late, long before they matter, which keeps the paths short.
    reg [7:0] reply_kind;
    reg [8:0] reply_last_place;
    reg rx_is_foreign;
    assign rx_tready = 1;

    always @(posedge clk) begin
        reply_kind <= kind + 8'd1;
        reply_last_place <= (kind == ATTACH ? ATTACHED_END : kind == DRIVE ? samples_end : HEADER) - 9'd1;
        if (state == WAIT) has_reply <= 0;
        if (state == IDLE) has_error <= 0;
        if (rx_tvalid) begin
            rx_before <= rx_word[31:8];
            rx_count <= rx_tlast ? 11'd0 : rx_count + 11'd1;
            rx_is_wanted <= rx_tlast || rx_is_good && !rx_is_foreign;
            rx_is_foreign <= !rx_tlast && rx_ends_word && (
                rx_place == 0 && rx_word != MAGIC
                || rx_place == 1 && (rx_word[7:0] != VERSION || rx_word[15:8] != reply_kind && rx_word[15:8] != ERROR)
                || rx_place == 2 && rx_word != sequence_number
                || rx_place == LONGEST);
            if (rx_is_good && rx_ends_word) begin
                samples[rx_place] <= rx_word;
                case (rx_place)
                    1: {rx_is_realtime, rx_is_error} <= {rx_word[18], rx_word[15:8] == ERROR};
                    4: rx_first_sample[31:0] <= rx_word;
                    5: rx_first_sample[63:32] <= rx_word;
                    14: rx_rows <= rx_word[8:0];
                    16: rx_delay <= rx_word;
                    default: ;
                endcase
            end
            if (rx_is_good && rx_tlast && |rx_place[8:2]) begin
                if (rx_is_error) has_error <= 1;
                else if (rx_ends_word && rx_place == reply_last_place) has_reply <= 1;
            end
        end
        if (rst) {rx_count, rx_is_wanted, rx_is_foreign, has_reply, has_error} <= {11'd0, 1'b1, 3'd0};
    end

    // ---- Sending. The drive stays in its memory until its reply has come.
    reg [31:0] drive[0:511];
    reg [31:0] tx_word, next_word, drive_word, drive_read;
    reg [1:0] tx_byte;
    reg [8:0] next_place, tx_end;  // A word takes four clocks, in which the next is read.
    assign tx_tvalid = state == SEND;
    assign tx_tdata = tx_word[7:0];
    assign tx_tlast = &tx_byte && next_place == tx_end;
    assign tx_length = {5'd0, tx_end, 2'd0};

    always @(posedge clk) begin
        drive_read <= drive[next_place];
        drive_word <= drive_read;
        next_word <= kind == DRIVE && next_place >= HEADER ? drive_word : 32'd0;
        case (next_place)
            1: next_word <= {kind == ATTACH ? WORDS : 16'd0, kind, VERSION};
            2: next_word <= sequence_number;
            3: if (kind == DRIVE) next_word <= {23'd0, rows_done};
            4: if (kind == DRIVE) next_word <= stamp[31:0];
            5: if (kind == DRIVE) next_word <= stamp[63:32];
            8: if (kind == ATTACH) next_word <= ROWS;
            11: if (kind == ATTACH) next_word <= `LLRF_PINS_CHECKSUM;
            13: if (kind == ATTACH) next_word <= TIMEOUT;
            default: ;
        endcase
        if (state != SEND) {tx_word, tx_byte, next_place} <= {MAGIC, 2'd0, 9'd1};
        else if (tx_tready) begin
            tx_byte <= tx_byte + 2'd1;
            tx_word <= &tx_byte ? next_word : tx_word >> 8;
            if (&tx_byte) next_place <= next_place + 9'd1;
        end
    end

    // ---- The design's pins, one word at a time.
    reg [8:0] word, read_at;
    reg [ADCS:0] loading;  // has the bit of the word that is being loaded, the flags first
    reg [31:0] samples_read, samples_word;
    wire [32*DACS-1:0] dac_words;
    always @(posedge clk) begin
        samples_read <= samples[read_at+{7'd0, state == LOAD, state == FETCH}];
        samples_word <= samples_read;
        if (state == STORE) drive[tx_end] <= dac_words[32*word+:32];
        loading <= rst ? 0 : {loading[ADCS-1:0], state == FETCH};
        if (design_rst) flags <= 0;
        else if (loading[0]) flags <= samples_word;
    end

    genvar n;
    generate
        for (n = 0; n < ADCS; n = n + 1) begin : adc_pin
            localparam integer BITS = {24'd0, ADC_WIDTHS[8*n+:8]}, AT = {16'd0, ADC_PLACES[16*n+:16]};
            reg [BITS-1:0] value;
            assign adc[AT+:BITS] = value;
            always @(posedge clk)
                if (design_rst) value <= 0;
                else if (loading[n+1]) value <= samples_word[BITS-1:0];
        end
        for (n = 0; n < DACS; n = n + 1) begin : dac_pin
            localparam integer BITS = {24'd0, DAC_WIDTHS[8*n+:8]}, AT = {16'd0, DAC_PLACES[16*n+:16]};
            wire [BITS+31:0] padded = {32'd0, dac[AT+:BITS]};
            assign dac_words[32*n+:32] = padded[31:0];
        end
    endgenerate

    // ---- The protocol.
    reg [31:0] patience;

    task request(input [7:0] next_kind);
        begin
            kind <= next_kind;
            sequence_number <= next_kind == ATTACH ? 32'd0 : sequence_number + 32'd1;
            if (next_kind != DRIVE) tx_end <= next_kind == ATTACH ? ATTACH_END : HEADER;
            state <= BEGIN;
        end
    endtask

    always @(posedge clk) begin
        design_ce <= design_rst;
        case (state)
            IDLE: begin
                {design_rst, design_ce} <= 2'b11;
                if (enable) request(ATTACH);
            end
            BEGIN: state <= SEND;
            SEND: begin
                patience <= RETRY_CLOCKS;
                if (tx_tready && tx_tlast) state <= WAIT;
            end
            WAIT: begin
                patience <= patience - 1;
                {word, rows_done} <= {9'd0, has_reply ? 9'd0 : rows_done};
                read_at <= HEADER;
                if (has_reply) begin
                    tx_end <= HEADER;
                    stamp <= rx_first_sample + {32'd0, kind == ATTACH ? rx_delay : delay};
                    if (kind == DRIVE) state <= STORE;
                    else if (kind == DETACH) state <= design_rst ? FAILED : IDLE;
                    else begin
                        {rows, delay, samples_end} <= {rx_rows, rx_delay, HEADER + rx_rows * ROW};
                        if (!rx_is_realtime) {design_rst, design_ce} <= 2'b00;
                        request(rx_is_realtime ? DETACH : DRIVE);
                    end
                end else if (has_error) state <= FAILED;
                else if (patience == 0) begin
                    retry_count <= retry_count + 1;
                    state <= kind == ATTACH && !enable ? IDLE : BEGIN;
                end
            end
            // As in a simulator, the DACs are read before the inputs change and the edge comes.
            STORE: begin
                tx_end <= tx_end + 9'd1;
                word <= word == DACS[8:0] - 9'd1 ? 9'd0 : word + 9'd1;
                if (word == DACS[8:0] - 9'd1) state <= FETCH;
            end
            FETCH: state <= LOAD;
            LOAD: begin
                read_at <= read_at + 9'd1;
                if (loading[ADCS]) {design_ce, rows_done, state} <= {1'b1, rows_done + 9'd1, TICK};
            end
            TICK:
                if (rows_done != rows) state <= STORE;
                else request(enable ? DRIVE : DETACH);
            default: begin  // FAILED
                design_rst <= 1;
                if (!enable) state <= IDLE;
            end
        endcase
        if (rst) {state, retry_count, design_rst, design_ce} <= {IDLE, 32'd0, 2'b11};
    end
endmodule
