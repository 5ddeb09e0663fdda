/* The plain C face of a packer, through which the slot loop encodes a precoder without the GIL. */
#pragma once

#include <stdint.h>

#define COBEAM_PACKER_CAPSULE "cobeam.packer"

typedef struct {
  void* self;
  /* `precoder` is C-contiguous complex64 (subbands, antennas, users, streams); `users` may be 0.
     Writes the payload of a fronthaul answer to `out`, and returns its bytes. If it cannot be
     numbered or does not fit in `room` bytes, returns -1, changes no numbering, and points `*why`
     at a static text that says why. It neither allocates nor throws. */
  int64_t (*pack)(void* self, const void* precoder, int64_t subbands, int64_t users,
                  int64_t streams, uint64_t slot, unsigned char* out, int64_t room,
                  const char** why);
} cobeam_packer;
