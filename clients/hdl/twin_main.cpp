// Clocks twin_top.v for 1 ms, and prints the field that its ADC shows in the last fifth of that.
// Its argument is the phase setpoint in degrees. It fails unless the field is at the setpoint.
#include <cmath>
#include <complex>
#include <cstdio>
#include <cstdlib>

#include "Vtwin_top.h"

static const double FULL_SCALE = 8, SETPOINT = 5.2;  // √J
static const int IF_M = 7, IF_N = 33, PERIODS = 2857;

static uint32_t setpoint_word(double sqrt_j) { return std::lround(sqrt_j / FULL_SCALE * (1 << 17)) & 0x3FFFF; }

int main(int count, char **arguments) {
    auto setpoint = std::polar(SETPOINT, count > 1 ? atof(arguments[1]) * M_PI / 180 : 0);
    Vtwin_top top;
    auto rising_edge = [&] {
        top.clk = 0;
        top.eval();
        top.clk = 1;
        top.eval();
    };
    top.setpoint_i = setpoint_word(setpoint.real());
    top.setpoint_q = setpoint_word(setpoint.imag());
    top.rst = 1;
    rising_edge();
    top.rst = 0;

    double amplitude_squares = 0, phase_squares = 0;
    for (int period = 0; period < PERIODS; period++) {
        std::complex<double> field;
        for (int k = 0; k < IF_N; k++) {
            double sqrt_j = static_cast<int16_t>(top.adc) * FULL_SCALE / 32768;
            field += 2.0 / IF_N * sqrt_j * std::polar(1.0, -2 * M_PI * IF_M * k / IF_N);
            rising_edge();
        }
        if (period < PERIODS - PERIODS / 5) continue;
        amplitude_squares += std::pow(std::abs(field / setpoint) - 1, 2) / (PERIODS / 5);
        phase_squares += std::pow(std::arg(field / setpoint), 2) / (PERIODS / 5);
    }
    double percent = 100 * std::sqrt(amplitude_squares), degrees = std::sqrt(phase_squares) * 180 / M_PI;
    bool is_locked = percent < 0.1 && degrees < 0.1 && top.beam_gate && !top.overflow;
    printf("%.4f %% and %.4f deg rms with beam: %s\n", percent, degrees, is_locked ? "locked" : "NOT LOCKED");
    top.final();
    return !is_locked;
}
