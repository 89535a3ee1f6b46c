// Plain types shared with the per-instruction-set units, so no functions belong here.
#pragma once

#include <cstddef>
#include <cstdint>

namespace htcore {

using Index = std::ptrdiff_t;

enum class Scalar : std::uint8_t { f32, f64, f16, i8, u8, i16, u16, i32, u32, i64, u64 };

constexpr int kScalars = 11;
constexpr int kWritableScalars = 2; // f32 and f64
constexpr Index kCacheLine = 64;
constexpr Index kKiB = 1024;
constexpr Index kMiB = kKiB * kKiB;

} // namespace htcore
