/* An example of cobeam.h with a service that schedules. Build: cc -std=c11 -O2 scheduled.c
 *
 * scheduled /dev/shm/NAME SLOTS < soundings
 * It reads a raw complex64 sounding for each user, and sends them again in every tenth slot. It
 * prints each grant, and acknowledges it as decoded. */
#define _POSIX_C_SOURCE 200809L
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "cobeam.h"

enum { PERIOD = 10, MOST_USERS = 256 };

static void fail(const char* why, int status) {
  fprintf(stderr, "scheduled: %s\n", why);
  exit(status);
}

/* A stack would rather give the slot up than wait. */
static void be_patient(uint64_t since) {
  if (cobeam_now() - since > 10000000000u) fail("no answer", 1);
}

int main(int argc, char** argv) {
  cobeam_client client;
  if (argc != 3) fail("give /dev/shm/NAME SLOTS < soundings", 2);
  if (cobeam_open(&client, argv[1])) fail(strerror(errno), 2);
  if (!client.layers) fail("the service does not schedule; give it layers", 2);

  const uint16_t users = client.report.users;
  const size_t sounding_bytes = client.channel_bytes / users * client.tones;
  char* soundings = (char*)malloc(sounding_bytes * users);
  void* payload = malloc(client.answer_cell);
  if (!soundings || !payload) fail("out of memory", 2);
  if (fread(soundings, sounding_bytes, users, stdin) != users) fail("too few soundings", 2);
  float priorities[MOST_USERS], queues[MOST_USERS];
  unsigned char decoded[MOST_USERS];
  for (int k = 0; k < MOST_USERS; ++k) priorities[k] = 1, queues[k] = INFINITY, decoded[k] = 1;

  for (uint64_t slot = 0, slots = strtoull(argv[2], NULL, 10); slot < slots; ++slot) {
    const uint64_t began = cobeam_now();
    for (uint16_t k = 0; k < users && slot % PERIOD == 0; ++k)
      while (!cobeam_sound(&client, slot, k, 0, soundings + k * sounding_bytes)) be_patient(began);
    while (!cobeam_request(&client, slot, 0, priorities, queues, 0)) be_patient(began);

    cobeam_header grant;
    while (!cobeam_receive(&client, &grant, payload)) be_patient(began);
    for (uint16_t layer = 0; layer < grant.users; ++layer) {
      const cobeam_grant_entry entry = cobeam_granted(&grant, payload, layer);
      printf("slot %llu user %u mcs %u bits %u\n", (unsigned long long)slot, entry.user, entry.mcs,
             entry.block_bits);
    }
    while (!cobeam_acknowledge(&client, slot, grant.users, decoded)) be_patient(began);
  }
  cobeam_close(&client);
  free(soundings);
  free(payload);
  return fflush(stdout) || ferror(stdout);
}
