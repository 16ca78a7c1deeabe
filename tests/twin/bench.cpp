// Plays a file of input rows into llrf_twin, one in each clock, and writes a file of output rows.
// pins.h defines INPUTS and OUTPUTS. A row of inputs ends with the reset, a register's address, its
// data and its byte strobes; with no strobes it is a read, and with a negative address nothing.
#include <cstdint>
#include <cstdio>

#include "Vllrf_twin.h"
#include "pins.h"

int main(int, char **arguments) {
    FILE *in = fopen(arguments[1], "rb"), *out = fopen(arguments[2], "wb");
    Verilated::randReset(2);
    Vllrf_twin twin;
    twin.s_axi_awvalid = twin.s_axi_wvalid = twin.s_axi_arvalid = 0;
    twin.s_axi_bready = twin.s_axi_rready = 1;
    auto next = [&] {
        int32_t word = 0;
        return fread(&word, 4, 1, in) ? word : 0;
    };
    auto put = [&](uint32_t word) { fwrite(&word, 4, 1, out); };
    while (ungetc(getc(in), in) != EOF) {
#define READ(pin) twin.pin = next();
        INPUTS(READ)
        twin.rst = next();
        int32_t address = next(), data = next(), strobes = next();
        if (address >= 0) {
            twin.s_axi_awaddr = twin.s_axi_araddr = address;
            twin.s_axi_wdata = data;
            twin.s_axi_wstrb = strobes;
            twin.s_axi_awvalid = twin.s_axi_wvalid = strobes != 0;
            twin.s_axi_arvalid = strobes == 0;
        }
        twin.clk = 0;
        twin.eval();
#define WRITE(pin) put(twin.pin);
        OUTPUTS(WRITE)
        bool is_taken = twin.s_axi_awready || twin.s_axi_arready;
        twin.clk = 1;
        twin.eval();
        if (is_taken) twin.s_axi_awvalid = twin.s_axi_wvalid = twin.s_axi_arvalid = 0;
    }
    return fclose(out);
}
