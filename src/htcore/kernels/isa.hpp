// Chooses the instruction set at run time: the best that the CPU has, or the one in HTRISE_ISA.
#pragma once

#include "htcore/kernels/simd/table.hpp"

#include <string>
#include <type_traits>
#include <vector>

namespace htcore {

// Those that this build has and this CPU runs, best first.
std::vector<std::string> available_isas();
std::string current_isa();
// Not while a kernel is running.
void use_isa(const std::string &name);

const simd::Table &kernel_table();

template <class T> const simd::Kernels<T> &kernels() {
  if constexpr (std::is_same_v<T, float>) {
    return kernel_table().f32;
  } else {
    return kernel_table().f64;
  }
}

} // namespace htcore
