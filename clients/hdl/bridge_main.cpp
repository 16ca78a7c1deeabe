// Simulates llrf_bridge_top.v, with a real socket in place of the board's UDP stack.
// Its arguments are the service's UDP port on this host, the samples to run, and the phase
// setpoint in degrees.
#include <arpa/inet.h>
#include <poll.h>
#include <sys/socket.h>

#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <random>
#include <vector>

#include "Vllrf_bridge_top.h"

static const double SETPOINT_COUNTS = 5.2 / 8 * (1 << 17);
static const int QUIET_CLOCKS = 2000;  // after which the bridge can only be waiting for a reply

static uint32_t setpoint_word(double part) { return std::lround(SETPOINT_COUNTS * part) & 0x3FFFF; }

static int fail(const char *reason) {
    fprintf(stderr, "%s\n", reason);
    return 1;
}

int main(int count, char **arguments) {
    if (count < 3) return fail("Give the service's UDP port, and the samples to run.");
    sockaddr_in service = {AF_INET, htons(atoi(arguments[1])), {htonl(INADDR_LOOPBACK)}, {}};
    pollfd udp = {socket(AF_INET, SOCK_DGRAM, 0), POLLIN, 0};
    if (connect(udp.fd, reinterpret_cast<sockaddr *>(&service), sizeof service))
        return fail("The socket cannot be opened.");
    long samples = atol(arguments[2]), clocked = 0, quiet = 0;
    double phase_rad = count > 3 ? atof(arguments[3]) * M_PI / 180 : 0;

    Vllrf_bridge_top top;
    top.setpoint_i = setpoint_word(std::cos(phase_rad));
    top.setpoint_q = setpoint_word(std::sin(phase_rad));
    std::minstd_rand random;  // Both streams pause now and then, as a real stack's do.
    std::vector<uint8_t> leaving;
    uint8_t arriving[2048];
    ssize_t arrived = 0, given = 0;
    for (long clock = 0; top.attached || clocked < samples; clock++) {
        if (given == arrived && poll(&udp, 1, ++quiet % QUIET_CLOCKS == 0) > 0) {
            given = quiet = 0;
            if ((arrived = recv(udp.fd, arriving, sizeof arriving, 0)) < 0)
                return fail("No service has that port.");
        }
        top.rst = clock < 2;
        top.enable = clocked + top.design_ce * top.attached < samples;
        top.tx_tready = random() % 8 != 0;
        top.rx_tvalid = given < arrived && random() % 8 != 0;
        top.rx_tdata = arriving[given % sizeof arriving];
        top.rx_tlast = given == arrived - 1;
        top.clk = 0;
        top.eval();

        given += top.rx_tvalid && top.rx_tready;
        clocked += !top.rst && top.design_ce && top.attached;
        if (!top.rst && top.tx_tvalid && top.tx_tready) {
            leaving.push_back(top.tx_tdata);
            if (top.tx_tlast) {
                if (leaving.size() != top.tx_length) return fail("tx_length is wrong.");
                send(udp.fd, leaving.data(), leaving.size(), 0);
                leaving.clear();
            }
        }
        top.clk = 1;
        top.eval();
        if (top.failed) return fail("The bridge has failed. The service's LAST_ERROR may say why.");
    }
    printf("%ld samples, and %u requests repeated\n", clocked, top.retry_count);
    top.final();
    return 0;
}
