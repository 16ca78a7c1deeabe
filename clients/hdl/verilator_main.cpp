// Runs llrf_controller.v against `llrf-emu serve station.toml --clock lockstep`.
// Its arguments are the simulated seconds, the phase setpoint in degrees, and the rows of a block.
#include "llrf_verilator.h"

#include <cmath>

#include "Vllrf_controller.h"

static const double SETPOINT_COUNTS = 5.2 / 8 * (1 << 17);

static uint32_t setpoint_word(double part) { return std::lround(SETPOINT_COUNTS * part) & 0x3FFFF; }

int main(int count, char **arguments) try {
    double seconds = count > 1 ? atof(arguments[1]) : 1e-3;
    double phase_rad = count > 2 ? atof(arguments[2]) * M_PI / 180 : 0;
    Vllrf_controller design;
    auto rising_edge = [&] {
        design.clk = 0;
        design.eval();
        design.clk = 1;
        design.eval();
    };
    design.setpoint_i = setpoint_word(std::cos(phase_rad));
    design.setpoint_q = setpoint_word(std::sin(phase_rad));
    design.reset = 1;
    rising_edge();
    design.reset = 0;

    LlrfHarness harness(nullptr, count > 3 ? atoi(arguments[3]) : 0);
    harness.connect("adc", design.adc);
    harness.connect("dac_0", design.dac_0);
    harness.connect("dac_1", design.dac_1);
    harness.connect("rf_permit", design.rf_permit);
    harness.connect("beam_gate", design.beam_gate);
    harness.run_connected(seconds, rising_edge);
    harness.detach();
    design.final();
    return 0;
} catch (const std::exception &error) {
    fprintf(stderr, "%s\n", error.what());
    return 1;
}
