// Attaches a Verilated design to a running service, over shared memory.
#ifndef LLRF_VERILATOR_H
#define LLRF_VERILATOR_H

#include "llrf.h"
#include "llrf_pin_map.h"

#include <stdexcept>

class LlrfHarness {
  public:
    // `rows` is the length of a block in clocks, by default the loop delay. A longer block needs
    // fewer exchanges, and adds terms().added_delay_samples to the loop.
    explicit LlrfHarness(const char *address = nullptr, uint32_t rows = 0) {
        llrf_wish wish = {rows, 0, 0, LLRF_WORDS, 0};
        if (llrf_attach(&loop_, address, &wish)) throw std::runtime_error(loop_.error);
    }
    LlrfHarness(const LlrfHarness &) = delete;
    LlrfHarness &operator=(const LlrfHarness &) = delete;
    ~LlrfHarness() { llrf_close(&loop_); }

    const llrf_terms &terms() const { return loop_.terms; }

    // Ties a pin of the station file, or a flag such as "rf_permit", to a port of the design. For a
    // field of a packed bus, give its lowest bit.
    template <typename Port> void connect(const char *name, Port &port, unsigned lowest_bit = 0) {
        if (!pins_.is_fetched()) pins_.fetch(loop_);
        pins_.connect(name, &port, sizeof port, lowest_bit);
    }

    // Runs the connected ports for so many simulated seconds, with one rising_edge() a clock.
    template <typename Edge> void run_connected(double seconds, Edge rising_edge) {
        pins_.check();
        run(seconds, [&](uint32_t flags, const int32_t *adc, int32_t *dac) {
            pins_.exchange(flags, adc, dac);
            rising_edge();
        });
    }

    // Calls clock(flags, adc, dac) for each clock of so many simulated seconds. It sets the
    // design's inputs, copies out what its outputs show, and then gives it a rising edge. The words
    // are in the order of the station file.
    template <typename Clock> void run(double seconds, Clock clock) {
        const llrf_terms &t = loop_.terms;
        for (double done = 0; done < seconds * t.sample_rate_hz; done += t.rows) {
            if (llrf_exchange(&loop_)) throw std::runtime_error(loop_.error);
            const int32_t *in = static_cast<const int32_t *>(llrf_rows(loop_.samples));
            int32_t *out = static_cast<int32_t *>(llrf_rows(loop_.drive));
            for (uint32_t row = 0; row < t.rows; row++, in += 1 + t.adc_words, out += t.dac_words)
                clock(static_cast<uint32_t>(in[0]), in + 1, out);
        }
    }

    // Hands the drive back, and prints the first trip and the final errors to standard error.
    // Without this, the service takes the controller for lost.
    void detach() {
        if (llrf_detach(&loop_)) throw std::runtime_error(loop_.error);
        if (loop_.summary[0]) fprintf(stderr, "%s\n", loop_.summary);
    }

  private:
    llrf_loop loop_;
    LlrfPinMap pins_;
};

#endif
