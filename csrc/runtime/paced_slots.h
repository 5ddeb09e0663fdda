/* Consecutive slots as a C interface, through which the slot clock plays them without the GIL. */
#pragma once

#include <stdint.h>

#define COBEAM_SLOTS_CAPSULE "cobeam.slots"

typedef struct {
  void* self;
  int64_t count;
  /* Plays the slot of this row, which should have begun at `start` and did at `woke`. Returns the
     time at which it ended, or -1 if a stage raised an error. */
  int64_t (*play)(void* self, int64_t row, int64_t start, int64_t woke);
} cobeam_slots;
