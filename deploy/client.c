/* A radio's end of cobeam's shared memory (docs/protocol.md), for a little-endian POSIX host.
 * Copy everything above main. Build: cc -std=c11 -O2 client.c -o client
 *
 * As a program: client /dev/shm/NAME SLOTS < channel > precoder, with raw complex64 arrays. */
#define _POSIX_C_SOURCE 200809L
#include <complex.h>
#include <fcntl.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

enum { COBEAM_REPORT = 1, COBEAM_PRECODER = 2, COBEAM_CELLS = 4, COBEAM_PAGE = 4096 };

typedef struct {
  char magic[4];
  uint16_t version, kind;
  uint64_t session, slot, sent;
  uint32_t deadline, size;
  uint16_t subbands, users, rx, antennas, streams, status;
  uint32_t elapsed, stale_subbands, reserved;
} cobeam_header;
_Static_assert(sizeof(cobeam_header) == 64, "the header is 64 bytes");

typedef struct {
  cobeam_header report; /* all but the slot and the times */
  size_t channel_bytes, precoder_bytes, report_cell, precoder_cell;
  char* memory;
  uint64_t sent, seen;
} cobeam_client;

static size_t round_up(size_t size, size_t unit) { return (size + unit - 1) / unit * unit; }

static _Atomic uint64_t* counter(const cobeam_client* c, int kind) {
  return (_Atomic uint64_t*)(c->memory + 64 * kind);
}

uint64_t cobeam_now(void) {
  struct timespec t;
  clock_gettime(CLOCK_MONOTONIC, &t);
  return (uint64_t)t.tv_sec * 1000000000u + (uint64_t)t.tv_nsec;
}

/* Returns 0, or -1 if the file is not a service's memory. */
int cobeam_open(cobeam_client* c, const char* path) {
  struct stat file;
  cobeam_header* r = &c->report;
  const int fd = open(path, O_RDWR);
  if (fd < 0) return -1;
  c->memory = MAP_FAILED;
  if (!fstat(fd, &file) && read(fd, r, 64) == 64 && !memcmp(r->magic, "COBM", 4) &&
      r->version == 1) {
    const size_t links = 8 * (size_t)r->subbands * r->users * r->antennas;
    c->channel_bytes = links * (r->rx ? r->rx : 1);
    c->precoder_bytes = links * r->streams;
    r->kind = COBEAM_REPORT;
    r->size = (uint32_t)(64 + round_up(4u * r->users, 64) + c->channel_bytes);
    r->session = cobeam_now() ^ (uint64_t)getpid() << 40;
    c->report_cell = round_up(r->size, COBEAM_PAGE);
    c->precoder_cell = round_up(64 + c->precoder_bytes, COBEAM_PAGE);
    const size_t size = COBEAM_PAGE + COBEAM_CELLS * (c->report_cell + c->precoder_cell);
    if ((size_t)file.st_size == size)
      c->memory = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
  }
  close(fd);
  if (c->memory == MAP_FAILED) return -1;
  c->sent = atomic_load(counter(c, COBEAM_REPORT));
  c->seen = atomic_load(counter(c, COBEAM_PRECODER));
  return 0;
}

/* Slots must rise. The service has `deadline` nanoseconds from now, or its own if that is 0. */
void cobeam_send(cobeam_client* c, uint64_t slot, uint32_t deadline, const float* weights,
                 const float complex* h) {
  char* cell = c->memory + COBEAM_PAGE + c->sent % COBEAM_CELLS * c->report_cell;
  memcpy(cell + 64, weights, 4u * c->report.users);
  memcpy(cell + c->report.size - c->channel_bytes, h, c->channel_bytes);
  c->report.slot = slot;
  c->report.deadline = deadline;
  c->report.sent = cobeam_now();
  memcpy(cell, &c->report, 64);
  atomic_store_explicit(counter(c, COBEAM_REPORT), ++c->sent, memory_order_release);
}

/* Returns 1 and fills both if a new precoder has come, and 0 if not. It never waits. Call it
 * between sends: the service then cannot come round to the cell while it is being copied. */
int cobeam_receive(cobeam_client* c, cobeam_header* header, float complex* precoder) {
  const uint64_t count = atomic_load_explicit(counter(c, COBEAM_PRECODER), memory_order_acquire);
  if (count == c->seen) return 0;
  c->seen = count;
  const char* cell = c->memory + COBEAM_PAGE + COBEAM_CELLS * c->report_cell +
                     (count - 1) % COBEAM_CELLS * c->precoder_cell;
  memcpy(header, cell, 64);
  if (header->session != c->report.session || header->size != 64 + c->precoder_bytes) return 0;
  memcpy(precoder, cell + 64, c->precoder_bytes);
  return 1;
}

int main(int argc, char** argv) {
  cobeam_client client;
  if (argc != 3 || cobeam_open(&client, argv[1])) {
    fputs("usage: client /dev/shm/NAME SLOTS < channel > precoder, with the service running\n",
          stderr);
    return 2;
  }
  float complex *h = malloc(client.channel_bytes), *precoder = calloc(1, client.precoder_bytes);
  float* weights = malloc(4u * client.report.users);
  if (!h || !precoder || !weights || fread(h, client.channel_bytes, 1, stdin) != 1) return 2;
  for (int k = 0; k < client.report.users; ++k) weights[k] = 1;
  for (uint64_t slot = 0; slot < strtoull(argv[2], NULL, 10); ++slot) {
    cobeam_header answer;
    cobeam_send(&client, slot, 0, weights, h);
    while (!cobeam_receive(&client, &answer, precoder))
      if (cobeam_now() - client.report.sent > 10000000000u) return 1;
  }
  return fwrite(precoder, client.precoder_bytes, 1, stdout) != 1;
}
