/* An example of cobeam.h, in C and in C++. Build: cc -std=c11 -O2 client.c -o client
 *
 * client /dev/shm/NAME SLOTS [fronthaul] < channel > answer
 * It reports one raw complex64 channel in every slot, and writes the last precoder, or the last
 * slot's messages for the radio units. */
#define _POSIX_C_SOURCE 200809L
#include <stdio.h>
#include <stdlib.h>

#include "cobeam.h"

static int fail(const char* why, int status) {
  fprintf(stderr, "client: %s\n", why);
  return status;
}

int main(int argc, char** argv) {
  const uint64_t patience = 10000000000u; /* nanoseconds */
  const int wants_messages = argc == 4 && !strcmp(argv[3], "fronthaul");
  const uint64_t slots = argc == 3 || wants_messages ? strtoull(argv[2], NULL, 10) : 0;
  if (!slots) return fail("give /dev/shm/NAME SLOTS [fronthaul] < channel > answer", 2);

  cobeam_client client;
  if (cobeam_open(&client, argv[1])) return fail(strerror(errno), 2);
  if (wants_messages) client.report.wanted = COBEAM_FRONTHAUL;
  void *h = malloc(client.channel_bytes), *payload = malloc(client.answer_cell);
  float* weights = (float*)malloc(sizeof(float) * client.report.users);
  if (!h || !payload || !weights) return fail("out of memory", 2);
  if (fread(h, client.channel_bytes, 1, stdin) != 1) return fail("the channel is too short", 2);
  for (int k = 0; k < client.report.users; ++k) weights[k] = 1;

  cobeam_header answer;
  for (uint64_t slot = 0; slot < slots; ++slot) {
    cobeam_send(&client, slot, 0, weights, h);
    while (!cobeam_receive(&client, &answer, payload))
      if (cobeam_now() - client.report.sent > patience) return fail("no answer", 1);
  }

  if (wants_messages) {
    cobeam_message message;
    for (size_t offset = 0; cobeam_next_message(&answer, payload, &offset, &message);)
      fwrite(message.data, 1, message.length, stdout); /* a stack would put it on the wire */
  } else {
    fwrite(payload, 1, client.precoder_bytes, stdout);
  }
  cobeam_close(&client);
  free(h);
  free(payload);
  free(weights);
  return fflush(stdout) || ferror(stdout);
}
