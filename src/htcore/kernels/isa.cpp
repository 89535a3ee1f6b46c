#include "htcore/kernels/isa.hpp"

#include <atomic>
#include <cstdlib>
#include <stdexcept>

namespace htcore {
namespace simd {
extern const Table baseline, avx2, avx512, avx2_wide, neon;
} // namespace simd

namespace {

struct Isa {
  const char *name;
  const simd::Table *table;
};

std::vector<Isa> supported() {
  std::vector<Isa> found;
#ifdef __x86_64__
  const bool has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if (has_avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl")) {
    found.push_back({"avx512", &simd::avx512});
  }
  if (has_avx2) {
    found.push_back({"avx2", &simd::avx2});
#ifdef HTCORE_TEST_WIDE
    found.push_back({"avx2-wide", &simd::avx2_wide});
#endif
  }
#elif defined(__aarch64__)
  found.push_back({"neon", &simd::neon});
#endif
  found.push_back({"baseline", &simd::baseline});
  return found;
}

std::atomic<const simd::Table *> chosen{nullptr};

} // namespace

std::vector<std::string> available_isas() {
  std::vector<std::string> names;
  for (const Isa &isa : supported()) {
    names.emplace_back(isa.name);
  }
  return names;
}

void use_isa(const std::string &name) {
  std::string names;
  for (const Isa &isa : supported()) {
    if (name == isa.name) {
      chosen = isa.table;
      return;
    }
    names += (names.empty() ? "" : ", ") + std::string(isa.name);
  }
  throw std::invalid_argument("HTRISE_ISA=" + name + " is not available on this CPU; unset it or choose from " + names);
}

const simd::Table &kernel_table() {
  if (chosen == nullptr) {
    const char *forced = std::getenv("HTRISE_ISA");
    use_isa(forced != nullptr && *forced != '\0' ? forced : supported().front().name);
  }
  return *chosen;
}

std::string current_isa() {
  const simd::Table *table = &kernel_table();
  for (const Isa &isa : supported()) {
    if (isa.table == table) {
      return isa.name;
    }
  }
  throw std::logic_error("the chosen instruction set is not a supported one");
}

} // namespace htcore
