// Ties the words of a row to a Verilated design's ports, by the names in the station file.
#ifndef LLRF_PIN_MAP_H
#define LLRF_PIN_MAP_H

#include "llrf.h"

#include <sstream>
#include <stdexcept>
#include <string>
#include <vector>

class LlrfPinMap {
  public:
    // Asks the service for its station's pins.
    void fetch(const llrf_loop &loop) {
        llrf_header request = llrf_header_(LLRF_PINS, 0);
        std::vector<char> reply(1 << 20);
        send(loop.socket, &request, sizeof request, MSG_NOSIGNAL);
        ssize_t length = recv(loop.socket, reply.data(), reply.size(), 0);
        if (length < ssize_t(sizeof request) || reply[5] != LLRF_PIN_LIST)
            throw std::runtime_error("The service does not list its pins. Is it an older release?");
        std::istringstream lines(std::string(reply.data() + sizeof request, reply.data() + length));
        std::string side, name;
        for (unsigned bits; lines >> side >> bits && getline(lines >> std::ws, name);)
            (side == "adc" ? adcs_ : dacs_).push_back({name, bits});
        // In the order of their bits.
        for (const char *flag : {"beam_gate", "beam_trigger", "rf_gate", "pulse_start", "rf_permit",
                                 "flat_top", "clipped"})
            flags_.push_back({flag, 1});
    }

    bool is_fetched() const { return !flags_.empty(); }

    void connect(const std::string &name, void *port, size_t port_bytes, unsigned lowest_bit) {
        Pin &pin = find(name);
        if (lowest_bit + pin.bits > 8 * port_bytes)
            throw std::runtime_error("The pin " + name + " has " + std::to_string(pin.bits) +
                                     " bits, which do not fit that port from bit " +
                                     std::to_string(lowest_bit) + ".");
        pin.bytes = static_cast<uint8_t *>(port) + lowest_bit / 8;
        pin.shift = lowest_bit % 8;
    }

    // An ADC or a flag may be left open. A DAC may not, since the station needs its words.
    void check() const {
        if (!is_fetched()) throw std::runtime_error("No pin is connected. Call connect first.");
        for (const Pin &pin : dacs_)
            if (!pin.bytes) throw std::runtime_error("The pin " + pin.name + " is not connected.");
    }

    void exchange(uint32_t flags, const int32_t *adc, int32_t *dac) const {
        for (const Pin &pin : dacs_) *dac++ = int32_t(pin.read());
        for (const Pin &pin : adcs_) pin.write(uint32_t(*adc++));
        for (const Pin &pin : flags_) pin.write(flags), flags >>= 1;
    }

  private:
    // Verilator keeps a port of any width as a little-endian number.
    struct Pin {
        std::string name;
        unsigned bits, shift = 0;
        uint8_t *bytes = nullptr;

        uint64_t mask() const { return ((uint64_t(1) << bits) - 1) << shift; }
        uint64_t window() const {
            uint64_t value = 0;
            for (unsigned at = 0; at < shift + bits; at += 8) value |= uint64_t(bytes[at / 8]) << at;
            return value;
        }
        uint32_t read() const { return uint32_t((window() & mask()) >> shift); }
        void write(uint32_t word) const {
            if (!bytes) return;
            uint64_t value = (window() & ~mask()) | (uint64_t(word) << shift & mask());
            for (unsigned at = 0; at < shift + bits; at += 8) bytes[at / 8] = uint8_t(value >> at);
        }
    };

    Pin &find(const std::string &name) {
        std::string known;
        for (std::vector<Pin> *side : {&adcs_, &dacs_, &flags_})
            for (Pin &pin : *side) {
                if (pin.name == name) return pin;
                known += " " + pin.name;
            }
        if (name == "trigger") return find("beam_trigger");
        throw std::runtime_error("The station has no pin " + name + ". It has" + known + ".");
    }

    std::vector<Pin> adcs_, dacs_, flags_;
};

#endif
