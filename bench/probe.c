// The machine's limits, measured by loops that share no code with htrise. Built with -march=native.
#include <stddef.h>

#ifdef __AVX512F__
#define BYTES 64
#elif defined(__AVX__)
#define BYTES 32
#else
#define BYTES 16
#endif

typedef float Singles __attribute__((vector_size(BYTES)));
typedef double Doubles __attribute__((vector_size(BYTES)));

// Several streams at once keep more loads in flight than one does.
double read_all(const Doubles *values, size_t bytes) {
  enum { STREAMS = 4 };
  const size_t count = bytes / BYTES / STREAMS;
  Doubles sums[STREAMS] = {0};
  for (size_t at = 0; at < count; ++at) {
    for (int stream = 0; stream < STREAMS; ++stream) {
      sums[stream] += values[stream * count + at];
    }
  }
  return (sums[0] + sums[1] + sums[2] + sums[3])[0];
}

double write_all(Doubles *values, size_t bytes) {
  for (size_t at = 0; at < bytes / BYTES; ++at) {
    values[at] = (Doubles){0} + (double)bytes;
  }
  return 0;
}

// Returns the flops done: chains of multiply-adds, enough of them to hide the latency.
#define MULTIPLY_ADD(name, Vector, Number)                                                                             \
  double name(Vector *values, size_t rounds) {                                                                         \
    enum { CHAINS = 12 };                                                                                              \
    const Vector factor = values[CHAINS], term = values[CHAINS + 1];                                                   \
    Vector sums[CHAINS];                                                                                               \
    _Pragma("GCC unroll 12") for (int chain = 0; chain < CHAINS; ++chain) { sums[chain] = values[chain]; }             \
    for (size_t round = 0; round < rounds; ++round) {                                                                  \
      _Pragma("GCC unroll 12") for (int chain = 0; chain < CHAINS; ++chain) {                                          \
        sums[chain] = sums[chain] * factor + term;                                                                     \
      }                                                                                                                \
    }                                                                                                                  \
    _Pragma("GCC unroll 12") for (int chain = 0; chain < CHAINS; ++chain) { values[chain] = sums[chain]; }             \
    return 2.0 * CHAINS * (BYTES / sizeof(Number)) * (double)rounds;                                                   \
  }

MULTIPLY_ADD(multiply_add_float32, Singles, float)
MULTIPLY_ADD(multiply_add_float64, Doubles, double)
