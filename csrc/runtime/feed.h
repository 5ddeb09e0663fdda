/* The plain C face of soundings that arrive slot by slot, through which the slot loop has them
   observed and forecast without the GIL. */
#pragma once

#include "runtime/stepper.h"

#define COBEAM_FEED_CAPSULE "cobeam.feed"

typedef struct {
  void* self;
  /* Observes what arrives in the slot of this number, counted from 0. */
  void (*observe)(void* self, int64_t number);
  /* Forecasts that slot, and points the request's source and error at the result. */
  void (*forecast)(void* self, int64_t number, cobeam_request* request);
} cobeam_feed;
