/* A radio's end of cobeam's shared memory (docs/protocol.md); client.c shows its use.
 *
 * It is C11 and C++11, for GCC or Clang on a little-endian 64-bit Linux. Under -std=c11, define
 * _POSIX_C_SOURCE as 200809L before any header. One thread uses a client at a time.
 * A complex number is two floats, as in `float complex` and `std::complex<float>`. */
#ifndef COBEAM_H
#define COBEAM_H

#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <stdint.h>
#include <string.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

enum { COBEAM_REPORT = 1, COBEAM_PRECODER = 2, COBEAM_DESCRIPTION = 3, COBEAM_FRONTHAUL = 5 };
enum { COBEAM_CELLS = 4, COBEAM_PAGE = 4096 };
enum { COBEAM_REPORT_COUNT = 64, COBEAM_ANSWER_COUNT = 128, COBEAM_ANSWER_CELL = 192 };
enum { COBEAM_OFD_SETLK = 37 }; /* F_OFD_SETLK, which <fcntl.h> shows only with _GNU_SOURCE */

typedef struct {
  char magic[4];
  uint16_t version, kind;
  uint64_t session, slot, sent;
  uint32_t deadline, size;
  uint16_t subbands, users, rx, antennas, streams, status;
  uint32_t elapsed, stale_subbands;
  uint16_t wanted, reserved;
} cobeam_header;
static_assert(sizeof(cobeam_header) == 64, "the header is 64 bytes");

typedef struct {
  cobeam_header report; /* the shape; set its `wanted` to COBEAM_FRONTHAUL for such answers */
  size_t channel_bytes, precoder_bytes, report_cell, answer_cell, size;
  char* memory;
  int file;
  uint64_t sent, seen;
} cobeam_client;

/* One message of a fronthaul answer: an Ethernet frame, or a FAPI matrix. */
typedef struct {
  uint16_t station, layer;
  uint32_t length;
  const unsigned char* data;
} cobeam_message;

static inline uint64_t cobeam_now(void) {
  struct timespec t;
  clock_gettime(CLOCK_MONOTONIC, &t);
  return (uint64_t)t.tv_sec * 1000000000u + (uint64_t)t.tv_nsec;
}

static inline size_t cobeam_round_up(size_t size, size_t unit) {
  return (size + unit - 1) / unit * unit;
}

static inline uint64_t* cobeam_counter(const cobeam_client* c, size_t offset) {
  return (uint64_t*)(void*)(c->memory + offset);
}

/* Reads the sizes from the file's description, and checks them. Returns 0 or an error number. */
static inline int cobeam_describe(cobeam_client* c) {
  cobeam_header* r = &c->report;
  struct stat file;
  uint64_t answer_cell;
  if (fstat(c->file, &file) || pread(c->file, r, 64, 0) != 64 || memcmp(r->magic, "COBM", 4) ||
      r->version != 1 || r->kind != COBEAM_DESCRIPTION ||
      pread(c->file, &answer_cell, 8, COBEAM_ANSWER_CELL) != 8)
    return EPROTO;
  const size_t links = 8 * (size_t)r->subbands * r->users * r->antennas;
  c->channel_bytes = links * (r->rx ? r->rx : 1u);
  c->precoder_bytes = links * r->streams;
  r->kind = COBEAM_REPORT;
  r->size = (uint32_t)(64 + cobeam_round_up(4u * r->users, 64) + c->channel_bytes);
  r->session = cobeam_now() ^ (uint64_t)getpid() << 40;
  c->report_cell = cobeam_round_up(r->size, COBEAM_PAGE);
  c->answer_cell = answer_cell ? answer_cell : cobeam_round_up(64 + c->precoder_bytes, COBEAM_PAGE);
  c->size = COBEAM_PAGE + COBEAM_CELLS * (c->report_cell + c->answer_cell);
  return (size_t)file.st_size == c->size ? 0 : EPROTO;
}

/* Checks that a service is there, and that no other radio is. Returns 0 or an error number. */
static inline int cobeam_lock(const cobeam_client* c) {
  struct flock lock;
  if (!flock(c->file, LOCK_SH | LOCK_NB)) return ECONNREFUSED;
  memset(&lock, 0, sizeof lock);
  lock.l_type = F_WRLCK;
  lock.l_start = COBEAM_REPORT_COUNT;
  lock.l_len = 8;
  if (!fcntl(c->file, COBEAM_OFD_SETLK, &lock)) return 0;
  return errno == EAGAIN ? EBUSY : errno;
}

/* Returns 0, or -1 with errno set: ENOENT or ECONNREFUSED if no service is running, EBUSY if
 * another radio is using it, and EPROTO if the file is not a service's memory. */
static inline int cobeam_open(cobeam_client* c, const char* path) {
  memset(c, 0, sizeof *c);
  if ((c->file = open(path, O_RDWR | O_CLOEXEC)) < 0) return -1;
  int error = cobeam_describe(c);
  if (!error) error = cobeam_lock(c);
  if (!error) {
    c->memory = (char*)mmap(NULL, c->size, PROT_READ | PROT_WRITE, MAP_SHARED, c->file, 0);
    if (c->memory == MAP_FAILED) error = errno;
  }
  if (error) {
    close(c->file);
    errno = error;
    return -1;
  }
  c->sent = __atomic_load_n(cobeam_counter(c, COBEAM_REPORT_COUNT), __ATOMIC_ACQUIRE);
  c->seen = __atomic_load_n(cobeam_counter(c, COBEAM_ANSWER_COUNT), __ATOMIC_ACQUIRE);
  return 0;
}

static inline void cobeam_close(cobeam_client* c) {
  munmap(c->memory, c->size);
  close(c->file);
}

/* Whether the file has been removed or replaced. If so and answers stop, close and open again. */
static inline int cobeam_is_orphaned(const cobeam_client* c) {
  struct stat file;
  return fstat(c->file, &file) || file.st_nlink == 0;
}

/* Slots must rise. The service has `deadline` nanoseconds from now, or its own if that is 0. */
static inline void cobeam_send(cobeam_client* c, uint64_t slot, uint32_t deadline,
                               const float* weights, const void* h) {
  char* cell = c->memory + COBEAM_PAGE + c->sent % COBEAM_CELLS * c->report_cell;
  /* The service tells from the count that a cell is being overwritten, so the last count must be
   * seen before these writes are. */
  __atomic_thread_fence(__ATOMIC_RELEASE);
  memcpy(cell + 64, weights, 4u * c->report.users);
  memcpy(cell + c->report.size - c->channel_bytes, h, c->channel_bytes);
  c->report.slot = slot;
  c->report.deadline = deadline;
  c->report.sent = cobeam_now();
  memcpy(cell, &c->report, 64);
  __atomic_store_n(cobeam_counter(c, COBEAM_REPORT_COUNT), ++c->sent, __ATOMIC_RELEASE);
}

/* Returns 1 and fills both if a new answer has come, and 0 if not. It never waits. `payload` has
 * room for `precoder_bytes`, or for `answer_cell` bytes if fronthaul answers are wanted. */
static inline int cobeam_receive(cobeam_client* c, cobeam_header* header, void* payload) {
  const uint64_t* counter = cobeam_counter(c, COBEAM_ANSWER_COUNT);
  const uint64_t count = __atomic_load_n(counter, __ATOMIC_ACQUIRE);
  if (count == c->seen) return 0;
  c->seen = count;
  const char* cell = c->memory + COBEAM_PAGE + COBEAM_CELLS * c->report_cell +
                     (count - 1) % COBEAM_CELLS * c->answer_cell;
  memcpy(header, cell, 64);
  const int is_wanted =
      c->report.wanted == COBEAM_FRONTHAUL
          ? header->kind == COBEAM_FRONTHAUL && header->size >= 64 && header->size <= c->answer_cell
          : header->kind == COBEAM_PRECODER && header->size == 64 + c->precoder_bytes;
  if (header->session != c->report.session || !is_wanted) return 0;
  memcpy(payload, cell + 64, header->size - 64);
  /* The copy is whole unless the service has since come round to this cell. */
  __atomic_thread_fence(__ATOMIC_ACQUIRE);
  return __atomic_load_n(counter, __ATOMIC_RELAXED) - count < COBEAM_CELLS - 1;
}

/* Steps through a fronthaul answer, from an `*offset` of 0. Returns 0 after the last message. */
static inline int cobeam_next_message(const cobeam_header* header, const void* payload,
                                      size_t* offset, cobeam_message* message) {
  const size_t size = header->size - 64;
  if (*offset + 8 > size) return 0;
  const unsigned char* label = (const unsigned char*)payload + *offset;
  memcpy(message, label, 8);
  message->data = label + 8;
  *offset += 8 + cobeam_round_up(message->length, 4);
  return *offset <= size;
}

#endif /* COBEAM_H */
