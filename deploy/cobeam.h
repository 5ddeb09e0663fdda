/* A radio's end of cobeam's shared memory (docs/protocol.md); client.c and scheduled.c show its
 * use.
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
enum { COBEAM_SOUNDING = 6, COBEAM_REQUEST = 7, COBEAM_GRANT = 8, COBEAM_ACKNOWLEDGEMENT = 9 };
enum { COBEAM_CALIBRATION = 10 };
enum { COBEAM_CELLS = 4, COBEAM_PAGE = 4096 };
enum { COBEAM_REPORT_COUNT = 64, COBEAM_ANSWER_COUNT = 128, COBEAM_ANSWER_CELL = 192 };
enum { COBEAM_TAKEN_COUNT = 256 };
enum { COBEAM_OFD_SETLK = 37 }; /* F_OFD_SETLK, which <fcntl.h> shows only with _GNU_SOURCE */

typedef struct {
  char magic[4];
  uint16_t version, kind;
  uint64_t session, slot, sent;
  uint32_t deadline, size;
  uint16_t subbands, users, rx, antennas, streams, status;
  uint32_t elapsed, stale_subbands;
  uint16_t wanted, more;
} cobeam_header;
static_assert(sizeof(cobeam_header) == 64, "the header is 64 bytes");

typedef struct {
  cobeam_header report;   /* the shape; set its `wanted` to COBEAM_FRONTHAUL for such answers */
  uint16_t tones, layers; /* 0 if the service takes no soundings, or does not schedule */
  size_t channel_bytes, precoder_bytes, report_cell, answer_cell, size;
  char* memory;
  int file;
  uint64_t sent, seen;
  size_t batch_last, batch_end; /* in the cell that is being filled */
} cobeam_client;

/* One message of a fronthaul answer: an Ethernet frame, or a FAPI matrix. */
typedef struct {
  uint16_t station, layer;
  uint32_t length;
  const unsigned char* data;
} cobeam_message;

/* One user of a grant. */
typedef struct {
  uint16_t user, mcs;
  uint32_t block_bits;
  float efficiency, sinr_db;
} cobeam_grant_entry;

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
  c->tones = r->status;
  c->layers = r->wanted;
  r->status = r->wanted = 0;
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

/* Returns the cell to write next. The service tells from the count that a cell is being
 * overwritten, so the last count must be seen before these writes are. */
static inline char* cobeam_next_cell(const cobeam_client* c) {
  __atomic_thread_fence(__ATOMIC_RELEASE);
  return c->memory + COBEAM_PAGE + c->sent % COBEAM_CELLS * c->report_cell;
}

static inline void cobeam_publish(cobeam_client* c) {
  __atomic_store_n(cobeam_counter(c, COBEAM_REPORT_COUNT), ++c->sent, __ATOMIC_RELEASE);
}

/* Sends the messages that have been gathered. A request does so too. */
static inline void cobeam_flush(cobeam_client* c) {
  if (c->batch_end) cobeam_publish(c);
  c->batch_end = 0;
}

/* Adds a message to the batch, and returns its header. Its payload begins with up to 64 zeros.
 * Returns NULL if the service has not yet freed a cell. */
static inline cobeam_header* cobeam_add(cobeam_client* c, uint16_t kind, uint64_t slot,
                                        size_t payload) {
  if (cobeam_round_up(c->batch_end, 64) + 64 + payload > c->report_cell) cobeam_flush(c);
  const uint64_t taken = __atomic_load_n(cobeam_counter(c, COBEAM_TAKEN_COUNT), __ATOMIC_ACQUIRE);
  if (c->sent - taken >= COBEAM_CELLS) return NULL;
  char* cell = cobeam_next_cell(c);
  if (c->batch_end) ((cobeam_header*)(void*)(cell + c->batch_last))->more = 1;
  c->batch_last = cobeam_round_up(c->batch_end, 64);
  c->batch_end = c->batch_last + 64 + payload;
  cobeam_header* header = (cobeam_header*)(void*)(cell + c->batch_last);
  *header = c->report;
  header->kind = kind;
  header->slot = slot;
  header->size = (uint32_t)(64 + payload);
  if (payload) memset(header + 1, 0, 64);
  return header;
}

/* These four return 1, or 0 if there is no room yet; they never wait. Their slots must not wrap.
 *
 * `h` is one user's (subbands * tones, rx, antennas). With `is_new`, the service first forgets
 * whoever had that number, and a null `h` then only lets that user leave. */
static inline int cobeam_sound(cobeam_client* c, uint64_t slot, uint16_t user, int is_new,
                               const void* h) {
  const size_t bytes = h ? c->channel_bytes / c->report.users * c->tones : 0;
  const uint16_t prefix[4] = {user, 0, c->tones, (uint16_t)(is_new != 0)};
  cobeam_header* header = cobeam_add(c, COBEAM_SOUNDING, slot, 64 + bytes);
  if (!header) return 0;
  header->users = 1;
  memcpy(header + 1, prefix, sizeof prefix);
  if (h)
    memcpy(header + 2, h, bytes);
  else
    header->subbands = 0;
  return 1;
}

/* `factors` are downlink over uplink as measured in `slot`: (subbands * tones, antennas) if it
 * `has_tones`, and otherwise (antennas). From then on, soundings are plain uplink estimates. */
static inline int cobeam_calibrate(cobeam_client* c, uint64_t slot, int has_tones,
                                   const void* factors) {
  const size_t bytes =
      8u * c->report.antennas * (has_tones ? (size_t)c->report.subbands * c->tones : 1);
  cobeam_header* header = cobeam_add(c, COBEAM_CALIBRATION, slot, bytes);
  if (!header) return 0;
  if (!has_tones) header->subbands = 0;
  memcpy(header + 1, factors, bytes);
  return 1;
}

/* `decoded` has a byte for each user of that slot's grant: 1, 0, or 255 if it is not known. With
 * more `users` than the service has layers, it always returns 0. */
static inline int cobeam_acknowledge(cobeam_client* c, uint64_t slot, uint16_t users,
                                     const unsigned char* decoded) {
  cobeam_header* header =
      users <= c->layers ? cobeam_add(c, COBEAM_ACKNOWLEDGEMENT, slot, users) : NULL;
  if (!header) return 0;
  header->users = users;
  memcpy(header + 1, decoded, users);
  return 1;
}

/* Asks for a slot's beams, with a weight and a queue in bits for each user. A queue may be
 * infinite, and `data_elements` 0 for 144. `deadline` is as for `cobeam_send`. */
static inline int cobeam_request(cobeam_client* c, uint64_t slot, uint32_t deadline,
                                 const float* weights, const float* queues,
                                 uint16_t data_elements) {
  const size_t floats = 4u * c->report.users, padded = cobeam_round_up(floats, 64);
  cobeam_header* header = cobeam_add(c, COBEAM_REQUEST, slot, 64 + 2 * padded);
  if (!header) return 0;
  memcpy(header + 1, &data_elements, 2);
  memcpy(header + 2, weights, floats);
  memcpy((char*)(header + 2) + padded, queues, floats);
  header->deadline = deadline;
  header->sent = c->report.sent = cobeam_now();
  cobeam_flush(c);
  return 1;
}

/* Sends a report. Slots must rise. The service has `deadline` nanoseconds from now, or its own if
 * that is 0. */
static inline void cobeam_send(cobeam_client* c, uint64_t slot, uint32_t deadline,
                               const float* weights, const void* h) {
  cobeam_flush(c);
  char* cell = cobeam_next_cell(c);
  memcpy(cell + 64, weights, 4u * c->report.users);
  memcpy(cell + c->report.size - c->channel_bytes, h, c->channel_bytes);
  c->report.slot = slot;
  c->report.deadline = deadline;
  c->report.sent = cobeam_now();
  memcpy(cell, &c->report, 64);
  cobeam_publish(c);
}

/* Returns 1 and fills both if a new answer has come, and 0 if not. It never waits. `payload` has
 * room for `answer_cell` bytes. */
static inline int cobeam_receive(cobeam_client* c, cobeam_header* header, void* payload) {
  const uint64_t* counter = cobeam_counter(c, COBEAM_ANSWER_COUNT);
  const uint64_t count = __atomic_load_n(counter, __ATOMIC_ACQUIRE);
  if (count == c->seen) return 0;
  c->seen = count;
  const char* cell = c->memory + COBEAM_PAGE + COBEAM_CELLS * c->report_cell +
                     (count - 1) % COBEAM_CELLS * c->answer_cell;
  memcpy(header, cell, 64);
  const size_t entries =
      (header->kind == COBEAM_GRANT) * header->users * sizeof(cobeam_grant_entry);
  if (header->session != c->report.session || header->size < 64 + entries ||
      header->size > c->answer_cell)
    return 0;
  memcpy(payload, cell + 64, header->size - 64);
  /* The copy is whole unless the service has since come round to this cell. */
  __atomic_thread_fence(__ATOMIC_ACQUIRE);
  return __atomic_load_n(counter, __ATOMIC_RELAXED) - count < COBEAM_CELLS - 1;
}

/* The bytes of an answer's payload that hold its precoder or its messages. */
static inline size_t cobeam_beam_bytes(const cobeam_header* header) {
  return header->size - 64 -
         (header->kind == COBEAM_GRANT) * header->users * sizeof(cobeam_grant_entry);
}

/* Of a grant, for `number` below its header's `users`. That is also the number of the layer. */
static inline cobeam_grant_entry cobeam_granted(const cobeam_header* header, const void* payload,
                                                size_t number) {
  cobeam_grant_entry entry;
  memcpy(&entry, (const char*)payload + cobeam_beam_bytes(header) + number * sizeof entry,
         sizeof entry);
  return entry;
}

/* Steps through the messages of an answer, from an `*offset` of 0. Returns 0 after the last
 * message. */
static inline int cobeam_next_message(const cobeam_header* header, const void* payload,
                                      size_t* offset, cobeam_message* message) {
  const size_t size = cobeam_beam_bytes(header);
  if (*offset + 8 > size) return 0;
  const unsigned char* label = (const unsigned char*)payload + *offset;
  memcpy(message, label, 8);
  message->data = label + 8;
  *offset += 8 + cobeam_round_up(message->length, 4);
  return *offset <= size;
}

#endif /* COBEAM_H */
