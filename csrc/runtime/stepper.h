/* The plain C face of a driver, through which the slot loop steps it without the GIL. */
#pragma once

#include <stdint.h>

#define COBEAM_STEPPER_CAPSULE "cobeam.stepper"

enum cobeam_status { COBEAM_CONVERGED, COBEAM_CUT_SHORT, COBEAM_LATE, COBEAM_FALLBACK };

/* Nanoseconds. The first six come from a sample of the work that `forming` times in full. */
typedef struct {
  int64_t forecasting, intake, gram, inverse, water_filling, product;
  int64_t forming, output;
} cobeam_profile;

typedef struct {
  const void* h; /* (subbands, tones, users, rx, antennas) */
  void* out;     /* (subbands, antennas, users, streams) */
  int h_is_double, out_is_double;
  const double* weights;   /* per user, finite and not negative; null for all ones */
  int64_t due;             /* nanoseconds on the driver's clock */
  cobeam_profile* profile; /* to add to, or null */
  int wants_rates;         /* otherwise subbands that keep their beams are not scored */
  const void* source;      /* a cobeam::ChannelSource to read in place of h, or null */
  const double* error;     /* (users, transmitters): the variance of each entry's error, or null */
  const void* handover;    /* a cobeam::Handover if a scheduler chose the users, or null */
} cobeam_request;

typedef struct {
  int status, iterations;
  int64_t finished;
  int64_t stale_subbands; /* that kept an earlier slot's beams */
  int left_out;           /* users whose channel was not finite */
} cobeam_report;

typedef struct {
  void* driver;
  void (*step)(void* driver, const cobeam_request* request, cobeam_report* report);
} cobeam_stepper;
