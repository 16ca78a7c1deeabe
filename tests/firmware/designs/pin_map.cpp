// Connects pins to fields of wide ports, and prints what a loop of two blocks leaves in them.
#include "llrf_verilator.h"

int main(int, char **arguments) try {
    uint32_t inputs[3] = {~0u, ~0u, ~0u};
    uint64_t outputs = uint64_t(1000) << 3 | uint64_t(0x10000 - 2000) << 41 | 7;
    LlrfHarness harness(nullptr, 25);
    harness.connect("dac_q", outputs, 41);
    harness.connect(arguments[1], inputs, atoi(arguments[2]));
    harness.connect("adc_q", inputs, 61);
    harness.connect("beam_gate", inputs, 95);
    if (!arguments[3]) harness.connect("dac_i", outputs, 3);
    harness.run_connected(49.5 / harness.terms().sample_rate_hz, [] {});
    printf("%u %08x%08x%08x\n", harness.terms().delay_samples, inputs[2], inputs[1], inputs[0]);
    harness.detach();
} catch (const std::exception &error) {
    return fprintf(stderr, "%s\n", error.what()), 1;
}
