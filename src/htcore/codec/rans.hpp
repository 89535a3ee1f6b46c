// The entropy coder: runs of integers, each with a context that is its expected magnitude.
#pragma once

#include "htcore/codec/bits.hpp"

namespace htcore::codec {

class RansEncoder {
public:
  explicit RansEncoder(Index most_values);

  void add(const std::int32_t *values, const float *contexts, Index size);
  // Fits the tables to all that was added, and writes it with the caller's `side` bits. Few bytes get few lanes,
  // which is slower, unless `all_lanes`.
  void finish(const BitWriter &side, Bytes &out, bool all_lanes = false);

private:
  Buffer<std::uint16_t> keys_;
  Buffer<std::uint32_t> bits_;
  Untouched<std::uint32_t> escapes_;
  std::vector<std::int32_t> runs_;
  Index size_ = 0, escaped_ = 0;
};

// As a RansEncoder would, with no side bits. It needs no tokens in memory, since each group's context is known.
void encode_groups(const simd::Groups &groups, Bytes &out);

class RansDecoder {
public:
  RansDecoder(ByteReader &in, Index most_values);

  BitReader &side() { return side_; }
  // Writes past the end.
  void read(const float *contexts, Index size, std::int32_t *values) {
    vectorised().read_values(reader_, contexts, size, values);
  }
  void read_groups(const std::int32_t *codes, Index rows, Index length, std::int32_t *values);
  void finish() const;

private:
  simd::RansReader reader_{};
  BitReader side_;
  Buffer<std::uint8_t> words_;
  Buffer<std::uint32_t> escapes_;
};

} // namespace htcore::codec
