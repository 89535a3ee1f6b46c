// Packing as a C program does it, from asking for the capacity to freeing the chunk.
#include <htrise.h>
#include <stdlib.h>

// Returns the chunk's size, or 0 on a failure.
size_t pack_in_c(void *values, const int64_t *shape, int ndim, int value_size, double max_error) {
  const int type = value_size == 4 ? HTRISE_FLOAT32 : HTRISE_FLOAT64;
  const htrise_array array = {.struct_size = sizeof array, .data = values, .shape = shape, .ndim = ndim, .type = type};
  const htrise_options options = {.struct_size = sizeof options, .max_error = max_error};
  size_t capacity = 0, size = 0;
  htrise_max_size(&array, &options, &capacity);
  void *chunk = malloc(capacity);
  htrise_pack(&array, &options, chunk, capacity, &size);
  free(chunk);
  return size;
}
