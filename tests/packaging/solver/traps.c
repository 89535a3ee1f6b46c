/* A solver's rounding mode and floating-point traps change no byte of a chunk, and are left as they were. */
#define _GNU_SOURCE
#include <fenv.h>
#include <htrise.h>
#include <math.h>
#include <stdio.h>
#include <string.h>

enum { SIDE = 700, ROOM = 5 * SIDE * SIDE };
static float values[SIDE][SIDE], back[2][SIDE][SIDE];
static char chunks[2][ROOM];

int main(void) {
  for (int y = 0; y < SIDE; ++y) {
    for (int x = 0; x < SIDE; ++x) {
      values[y][x] = y == 3 ? NAN : y == 4 ? 1e-42F : sinf((float)(x * y) / 9000);
    }
  }
  const int64_t shape[] = {SIDE, SIDE};
  size_t sizes[2];
  for (int turn = 0; turn < 2; ++turn) {
    htrise_array array = {.struct_size = sizeof array, .data = values, .shape = shape, .ndim = 2};
    array.type = HTRISE_FLOAT32;
    const htrise_options options = {.struct_size = sizeof options, .rtol = 1e-3, .max_error = 0.002, .threads = 2};
    const htrise_status packed = htrise_pack(&array, &options, chunks[turn], ROOM, &sizes[turn]);
    array.data = back[turn];
    if (packed != HTRISE_OK || htrise_unpack(chunks[turn], sizes[turn], &array, 2) != HTRISE_OK) {
      puts(htrise_last_error());
      return 1;
    }
    if (fegetround() != (turn == 0 ? FE_TONEAREST : FE_UPWARD)) {
      return 2;
    }
    fesetround(FE_UPWARD);
    feenableexcept(FE_ALL_EXCEPT);
  }
  return sizes[0] != sizes[1] || memcmp(chunks[0], chunks[1], sizes[0]) || memcmp(back[0], back[1], sizeof values);
}
