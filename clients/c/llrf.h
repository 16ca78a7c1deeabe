/* A C99 client of llrf-emulator's shared memory port, and the frames that a plugin gets.
 *
 *     llrf_loop loop;
 *     llrf_wish wish = {0};
 *     if (llrf_attach(&loop, NULL, &wish)) fail(loop.error);
 *     while (llrf_exchange(&loop) == 0)
 *         control(llrf_rows(loop.samples), llrf_rows(loop.drive), loop.terms.rows);
 *
 * It needs Linux on a little-endian machine, and GCC or Clang. Include it before system headers.
 * docs/protocol.md has the rules.
 */
#ifndef LLRF_H
#define LLRF_H

#ifndef _DEFAULT_SOURCE
#define _DEFAULT_SOURCE
#endif
#include <errno.h>
#include <poll.h>
#include <sched.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#define LLRF_MAGIC 0x46524C4Cu
#define LLRF_VERSION 1
#define LLRF_DEFAULT_ADDRESS "llrf-emu-127.0.0.1:7600"

/* A wait spins for a few microseconds, then yields in case the service shares its core, then sleeps. */
#define LLRF_SPINS_ 20000u
#define LLRF_YIELDS_ 4000u

enum {
    LLRF_ATTACH = 1, LLRF_ATTACHED, LLRF_DRIVE, LLRF_SAMPLES, LLRF_DETACH, LLRF_DETACHED, LLRF_ERROR,
    LLRF_PINS, LLRF_PIN_LIST
};
enum { LLRF_WORDS = 1, LLRF_PIEZO = 2, LLRF_REALTIME = 4, LLRF_TO_TRIGGER = 8, LLRF_SUMMARY = 16 };
/* The flags with which each row of samples starts. */
enum {
    LLRF_BEAM_GATE = 1, LLRF_BEAM_TRIGGER = 2, LLRF_RF_GATE = 4, LLRF_PULSE_START = 8,
    LLRF_RF_PERMIT = 16, LLRF_FLAT_TOP = 32, LLRF_CLIPPED = 64
};

typedef struct {
    uint32_t magic;
    uint8_t version, kind;
    uint16_t options;
    uint32_t sequence, rows;
    int64_t first_sample, until_sample;
} llrf_header;

/* Zero leaves a number to the station. `options` takes LLRF_WORDS or LLRF_PIEZO. */
typedef struct {
    uint32_t rows, decimation, delay_samples, options;
    double timeout_s;
} llrf_wish;

typedef struct {
    double sample_rate_hz, drive_i, drive_q;
    uint32_t rows, decimation, delay_samples, added_delay_samples;
    uint32_t cavities, adc_words, dac_words, reserved;
} llrf_terms;

typedef struct { float i, q; } llrf_iq;
/* A row of samples of one cavity, in sqrt(J) and sqrt(W). Each further cavity adds three llrf_iq. */
typedef struct {
    uint32_t flags;
    llrf_iq vector_sum, probe, forward, reverse;
} llrf_sample;
/* A row of drive, in sqrt(W). With LLRF_WORDS, rows are of int32_t: flags and ADCs, or DACs. */
typedef struct { double i, q; } llrf_drive;

typedef struct {
    llrf_terms terms;
    const llrf_header *samples; /* the last block */
    llrf_header *drive;         /* its answer, with the header filled in. Set until_sample to hold. */
    char error[256];
    char summary[256]; /* after llrf_detach: the first trip and the final errors, as UTF-8 text */

    int socket;
    uint32_t count, drive_row_bytes;
    uint32_t *outbox, *inbox;
    size_t size;
} llrf_loop;

static inline void *llrf_rows(const llrf_header *frame) { return (void *)(uintptr_t)(frame + 1); }

static inline int llrf_fail_(llrf_loop *loop, const char *text, size_t length) {
    snprintf(loop->error, sizeof loop->error, "%.*s", (int)(length ? length : strlen(text)), text);
    return -1;
}

static inline llrf_header llrf_header_(uint8_t kind, uint16_t options) {
    llrf_header header = {LLRF_MAGIC, LLRF_VERSION, kind, options, 0, 0, 0, 0};
    return header;
}

/* Reads one frame from the socket. Returns -1 if it is an error, or if the service has gone. */
static inline int llrf_hear_(llrf_loop *loop, llrf_header *header, int *memory) {
    char body[1024];
    union { struct cmsghdr aligned; char bytes[CMSG_SPACE(sizeof(int))]; } control;
    struct iovec parts[2] = {{header, sizeof *header}, {body, sizeof body}};
    struct msghdr message;
    ssize_t length;
    memset(&message, 0, sizeof message);
    message.msg_iov = parts;
    message.msg_iovlen = 2;
    message.msg_control = control.bytes;
    message.msg_controllen = sizeof control.bytes;
    do length = recvmsg(loop->socket, &message, MSG_CMSG_CLOEXEC); while (length < 0 && errno == EINTR);
    if (length < (ssize_t)sizeof *header) return llrf_fail_(loop, "The service has stopped.", 0);
    if (header->kind == LLRF_ERROR) return llrf_fail_(loop, body, (size_t)length - sizeof *header);
    if (header->kind == LLRF_DETACHED)
        snprintf(loop->summary, sizeof loop->summary, "%.*s", (int)(length - (ssize_t)sizeof *header), body);
    if (header->kind == LLRF_ATTACHED && CMSG_FIRSTHDR(&message)) {
        memcpy(&loop->terms, body, sizeof loop->terms);
        memcpy(memory, CMSG_DATA(CMSG_FIRSTHDR(&message)), sizeof *memory);
    }
    return 0;
}

/* Without llrf_detach before it, the service takes the controller for lost. */
static inline void llrf_close(llrf_loop *loop) {
    if (loop->outbox) munmap(loop->outbox, loop->size);
    if (loop->socket >= 0) close(loop->socket);
    loop->outbox = NULL;
    loop->socket = -1;
}

static inline int llrf_map_(llrf_loop *loop, int memory, const llrf_header *attached) {
    struct stat status;
    void *start = MAP_FAILED;
    size_t outbox_bytes;
    if (fstat(memory, &status) == 0)
        start = mmap(NULL, (size_t)status.st_size, PROT_READ | PROT_WRITE, MAP_SHARED, memory, 0);
    close(memory);
    if (start == MAP_FAILED) return llrf_fail_(loop, "The shared memory cannot be mapped.", 0);
    loop->drive_row_bytes = attached->options & LLRF_WORDS ? 4 * loop->terms.dac_words
                            : attached->options & LLRF_PIEZO ? 24 : 16;
    outbox_bytes = 8 + sizeof(llrf_header) + (size_t)loop->terms.rows * loop->drive_row_bytes;
    loop->size = (size_t)status.st_size;
    loop->outbox = (uint32_t *)start;
    loop->inbox = loop->outbox + (outbox_bytes + 4095) / 4096 * 1024;
    loop->drive = (llrf_header *)(void *)(loop->outbox + 2);
    loop->samples = (const llrf_header *)(void *)(loop->inbox + 2);
    /* The first frame has no rows. It only asks for the first block. */
    *loop->drive = llrf_header_(LLRF_DRIVE, 0);
    loop->drive->sequence = 1;
    loop->drive->first_sample = attached->first_sample + loop->terms.delay_samples;
    return 0;
}

/* Takes the drive. A NULL address is LLRF_SHM, or the default. Returns 0, or -1 with `error` set. */
static inline int llrf_attach(llrf_loop *loop, const char *address, const llrf_wish *wish) {
    struct { llrf_header header; llrf_wish wish; } request;
    struct sockaddr_un name;
    llrf_header attached;
    int memory = -1;
    memset(loop, 0, sizeof *loop);
    memset(&name, 0, sizeof name);
    if (!address) address = getenv("LLRF_SHM") ? getenv("LLRF_SHM") : LLRF_DEFAULT_ADDRESS;
    name.sun_family = AF_UNIX;
    snprintf(name.sun_path + 1, sizeof name.sun_path - 1, "%s", address);
    request.header = llrf_header_(LLRF_ATTACH, (uint16_t)wish->options);
    request.wish = *wish;
    request.wish.options = 0;
    loop->socket = socket(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0);
    if (connect(loop->socket, (struct sockaddr *)&name,
                (socklen_t)(offsetof(struct sockaddr_un, sun_path) + 1 + strlen(name.sun_path + 1))) ||
        send(loop->socket, &request, sizeof request, MSG_NOSIGNAL) < 0)
        llrf_fail_(loop, "No service is there. Start llrf-emu serve, and export the LLRF_SHM that it prints.", 0);
    else if (llrf_hear_(loop, &attached, &memory) == 0 && llrf_map_(loop, memory, &attached) == 0)
        return 0;
    llrf_close(loop);
    return -1;
}

/* Sends `drive`, and waits for the next `samples`. Returns 0, or -1 with `error` set. */
static inline int llrf_exchange(llrf_loop *loop) {
    struct pollfd hang_up = {loop->socket, POLLIN, 0};
    llrf_header *drive = loop->drive, unused;
    uint32_t spins = 0, sequence = drive->sequence;
    int no_memory;
    loop->outbox[1] = (uint32_t)sizeof *drive + drive->rows * loop->drive_row_bytes;
    __atomic_store_n(loop->outbox, ++loop->count, __ATOMIC_RELEASE);
    while (__atomic_load_n(loop->inbox, __ATOMIC_ACQUIRE) != loop->count) {
        if (spins < LLRF_SPINS_ + LLRF_YIELDS_) {
            if (++spins > LLRF_SPINS_) sched_yield();
        } else if (poll(&hang_up, 1, 1) > 0 && llrf_hear_(loop, &unused, &no_memory)) {
            return -1;
        }
    }
    if (loop->samples->kind != LLRF_SAMPLES)
        return llrf_fail_(loop, (const char *)llrf_rows(loop->samples), loop->inbox[1] - sizeof *drive);
    *drive = llrf_header_(LLRF_DRIVE, 0);
    drive->sequence = sequence + 1;
    drive->rows = loop->terms.rows;
    drive->first_sample = loop->samples->first_sample + loop->terms.delay_samples;
    return 0;
}

/* Hands the drive back to whoever had it, and closes the loop. */
static inline int llrf_detach(llrf_loop *loop) {
    llrf_header frame = llrf_header_(LLRF_DETACH, LLRF_SUMMARY);
    int no_memory, status;
    send(loop->socket, &frame, sizeof frame, MSG_NOSIGNAL);
    status = llrf_hear_(loop, &frame, &no_memory);
    llrf_close(loop);
    return status;
}

/* What a plugin exports. `memory` is 64 KiB of its own that starts as zeros. The rows of `drive`
 * start as the drive that was in force. Anything but 0 takes the drive from it. */
#ifdef __cplusplus
extern "C"
#endif
int32_t llrf_control(const llrf_header *samples, llrf_header *drive, void *memory);

#endif
