#include "htcore/codec/rans.hpp"

#include <array>
#include <cmath>
#include <numeric>

namespace htcore::codec {
namespace {

using simd::kRansLanes;
using simd::kRansSymbols;
using simd::kRansTables;

constexpr int kTotal = 1 << simd::kRansBits;
constexpr int kLargestCode = 89;
// A lane's last state wastes 20 bits, so a lane is used only for this many bytes, or this many values.
constexpr double kBytesForLane = 256;
constexpr Index kValuesForLane = 8192;
constexpr Index kCountedAtMost = 1 << 15;

// A table is a code for the count of each symbol but 0, which gets the rest.
using Codes = std::array<int, kRansSymbols - 1>;
using Counts = std::array<int, kRansSymbols>;

constexpr std::array<Codes, kRansTables> kDefaultCodes{{
    {2, 0, 0, 0, 0, 0, 0},
    {5, 0, 0, 0, 0, 0, 0},
    {12, 2, 0, 0, 0, 0, 0},
    {18, 4, 0, 0, 0, 0, 0},
    {24, 6, 2, 0, 0, 0, 0},
    {29, 9, 3, 1, 0, 0, 0},
    {36, 12, 4, 2, 0, 0, 0},
    {42, 15, 6, 3, 1, 0, 0},
    {48, 20, 9, 5, 2, 0, 0},
    {52, 25, 13, 8, 3, 1, 0},
    {54, 32, 18, 13, 6, 2, 0},
    {52, 36, 23, 19, 11, 4, 2},
    {49, 40, 29, 26, 17, 7, 2},
    {42, 37, 30, 31, 23, 12, 7},
    {46, 35, 25, 22, 14, 7, 1},
    {41, 34, 27, 27, 21, 11, 6},
}};

Counts counts_of(const Codes &codes) {
  Counts counts{kTotal};
  for (int symbol = 1; symbol < kRansSymbols; ++symbol) {
    counts[symbol] = 1 + (codes[symbol - 1] * (codes[symbol - 1] + 1) / 2);
    counts[0] -= counts[symbol];
  }
  return counts;
}

double coded_bits(const Counts &seen, const Codes &codes) {
  const Counts counts = counts_of(codes);
  double bits = 0;
  for (int symbol = 0; symbol < kRansSymbols; ++symbol) {
    bits += seen[symbol] > 0 ? seen[symbol] * (simd::kRansBits - log2_of(counts[symbol])) : 0;
  }
  return bits;
}

Codes fitted_codes(const Counts &seen) {
  const double scale = static_cast<double>(kTotal) / std::accumulate(seen.begin(), seen.end(), 1);
  Codes codes{};
  for (int symbol = 1; symbol < kRansSymbols; ++symbol) {
    const double code = std::sqrt(std::max((2 * seen[symbol] * scale) - 1.75, 0.25));
    codes[symbol - 1] = std::min(static_cast<int>(code), kLargestCode);
  }
  while (counts_of(codes)[0] < std::max(seen[0] * scale / 2, 1.0)) {
    --*std::max_element(codes.begin(), codes.end());
  }
  return codes;
}

struct Census {
  std::array<Counts, kRansTables + 1> seen{}; // the last is for skipped values
  double plain_bits = 0;
  double scale = 1; // from what was counted to all
};

Census count_keys(const std::uint16_t *keys, Index size) {
  // An odd number of short runs, so that the sample does not keep to some columns.
  constexpr Index kRun = 8;
  const Index stride = kRun * (std::min<Index>(size / kCountedAtMost, 8) | 1);
  // Counting the same key twice in a row would wait for the first store.
  std::array<std::array<int, 136>, 4> counts{};
  Index plain = 0;
  Index counted = 0;
  const auto count = [&](Index at, Index copy) {
    ++counts[copy][keys[at] & 0xFFU];
    plain += keys[at] >> 8U;
    ++counted;
  };
  Index first = 0;
  for (; first + kRun <= size; first += stride) {
    for (Index at = 0; at < kRun; ++at) {
      count(first + at, at % 4);
    }
  }
  for (; first < size; ++first) {
    count(first, 0);
  }
  Census census;
  for (int key = 0; key <= simd::kSkippedKey; ++key) {
    census.seen[key / kRansSymbols][key % kRansSymbols] =
        counts[0][key] + counts[1][key] + counts[2][key] + counts[3][key];
  }
  census.scale = static_cast<double>(size) / static_cast<double>(std::max<Index>(counted, 1));
  census.plain_bits = static_cast<double>(plain) * census.scale;
  return census;
}

Census count_groups(const simd::Groups &groups) {
  const Index in_row = ceil_div(groups.length, kRansLanes);
  const Index coded = (groups.rows * in_row) - std::count(groups.codes, groups.codes + (groups.rows * in_row), 0);
  Index stride = std::clamp<Index>(coded * kRansLanes / kCountedAtMost, 1, 9);
  while (std::gcd(stride, in_row) > 1) { // so that the sample does not keep to some columns
    --stride;
  }
  std::array<std::int32_t, simd::kSkippedKey> counts{};
  vectorised().count_symbols(groups, stride, counts.data());
  Census census;
  for (int key = 0; key < simd::kSkippedKey; ++key) {
    census.seen[key / kRansSymbols][key % kRansSymbols] = counts[key];
  }
  census.scale = static_cast<double>(stride);
  return census;
}

// Writes each table's changes from the default, where they repay their bits. Returns the bits of the symbols.
double write_tables(const Census &census, simd::RansWriter &writer, BitWriter &out) {
  double total = 0;
  for (int table = 0; table < kRansTables; ++table) {
    const Codes &usual = kDefaultCodes[table];
    const Codes fitted = fitted_codes(census.seen[table]);
    const double before = census.scale * coded_bits(census.seen[table], usual);
    double after = census.scale * coded_bits(census.seen[table], fitted);
    for (int at = 0; at + 1 < kRansSymbols; ++at) {
      after += (2 * bit_length(zigzag(fitted[at] - usual[at]) + 2)) - 2;
    }
    out.put(after < before ? 1 : 0, 1);
    for (int at = 0; after < before && at + 1 < kRansSymbols; ++at) {
      out.signed_golomb(fitted[at] - usual[at], 1);
    }
    total += std::min(before, after);
    const Counts counts = counts_of(after < before ? fitted : usual);
    for (int symbol = kRansSymbols - 1, start = 0; symbol >= 0; start += counts[symbol--]) {
      writer.slots[(table * kRansSymbols) + symbol] = start + (counts[symbol] << 16);
      writer.reciprocals[(table * kRansSymbols) + symbol] = 1 / static_cast<float>(counts[symbol]);
    }
  }
  writer.slots[simd::kSkippedKey] = kTotal << 16;
  writer.reciprocals[simd::kSkippedKey] = 1.0F / kTotal;
  return total;
}

// What is stored around the words that a kernel writes.
struct Writing {
  // A value takes at most three words, and writing may touch a few more.
  Writing(const Census &census, Index values)
      : room((6 * values) + simd::kSlack), words(room), symbol_bits(write_tables(census, writer, bits)) {
    writer.lanes = kRansLanes;
    writer.first = words.data() + room;
    std::fill_n(writer.states, kRansLanes, simd::kLeastState);
  }

  void finish(const std::uint32_t *escapes, Index escaped, const BitWriter &side, Bytes &out) {
    bits.put(bit_length(writer.lanes) - 1, 3);
    for (Index lane = 0; lane < writer.lanes; ++lane) {
      const int top = bit_length(writer.states[lane] >> 1U);
      bits.put(top - 16, 4);
      bits.put(writer.states[lane] ^ (1U << top), top);
    }
    bits.golomb(escaped, 0);
    AdaptiveGolomb code;
    std::for_each(escapes, escapes + escaped, [&](std::uint32_t escape) { code.put(bits, escape); });
    bits.append(side);
    bits.write(out);
    const Index written = words.data() + room - writer.first;
    put_number(out, written / 2);
    put_bytes(out, writer.first, written);
  }

  simd::RansWriter writer{};
  BitWriter bits;
  Index room;
  Untouched<std::uint8_t> words;
  double symbol_bits;
};

void read_tables(BitReader &in, simd::RansReader &reader) {
  for (int table = 0; table < kRansTables; ++table) {
    Codes codes = kDefaultCodes[table];
    if (in.get(1) != 0) {
      for (int &code : codes) {
        code = static_cast<int>(in.changed(code, 1, 0, kLargestCode));
      }
    }
    const Counts counts = counts_of(codes);
    require(counts[0] > 0, "a table's counts are too large");
    for (int symbol = kRansSymbols - 1, edge = 0; symbol > 0; --symbol) {
      edge += counts[symbol];
      simd::Lookup &lookup = reader.edges[symbol - 1];
      lookup.entries[table] = (8 * edge) - symbol;
      reader.twice[table][symbol - 1] = lookup.entries[table] * 0x10001U;
      lookup.low[table] = lookup.entries[table] & 0xFFU;
      lookup.high[table] = lookup.entries[table] >> 8U;
    }
  }
}

} // namespace

RansEncoder::RansEncoder(Index most_values) : keys_(most_values), bits_(most_values), escapes_(most_values) {}

void RansEncoder::add(const std::int32_t *values, const float *contexts, Index size) {
  const simd::Tokens tokens{keys_.data() + size_, bits_.data() + size_, escapes_.data() + escaped_};
  escaped_ += vectorised().tokenise(values, contexts, size, tokens);
  size_ += size;
  runs_.push_back(static_cast<std::int32_t>(size));
}

void RansEncoder::finish(const BitWriter &side, Bytes &out, bool all_lanes) {
  const Census census = count_keys(keys_.data(), size_);
  Writing writing(census, size_);
  const double bytes = (writing.symbol_bits + census.plain_bits) / 8;
  const Index wanted = std::max(static_cast<Index>(bytes / kBytesForLane), size_ / kValuesForLane);
  writing.writer.lanes = all_lanes ? kRansLanes : std::min<Index>(Index{1} << bit_length(wanted), kRansLanes);
  const simd::Codec &kernels = vectorised();
  for (auto run = runs_.rbegin(); run != runs_.rend(); ++run) {
    size_ -= *run;
    kernels.write_tokens(writing.writer, {keys_.data() + size_, bits_.data() + size_, nullptr}, *run);
  }
  writing.finish(escapes_.data(), escaped_, side, out);
}

void encode_groups(const simd::Groups &groups, Bytes &out) {
  const Index size = groups.rows * groups.length;
  Writing writing(count_groups(groups), size);
  const Untouched<std::uint32_t> escapes(size);
  const std::uint32_t *first = vectorised().write_groups(writing.writer, groups, escapes.data() + size);
  writing.finish(first, escapes.data() + size - first, {}, out);
}

RansDecoder::RansDecoder(ByteReader &in, Index most_values) : side_(in) {
  // A copy, since the kernel checks its place only after each group of values.
  constexpr Index kOverrun = 256;
  const ByteSpan words = in.bytes(2 * in.number(0, 3 * most_values));
  words_ = Buffer<std::uint8_t>(words.size + kOverrun);
  std::fill_n(std::copy_n(words.data, words.size, words_.data()), kOverrun, 0);
  reader_.next = words_.data();
  reader_.end = reader_.next + words.size;

  read_tables(side_, reader_);
  reader_.lanes = Index{1} << side_.get(3);
  require(reader_.lanes <= kRansLanes, "there are too many lanes");
  std::fill_n(reader_.states, kRansLanes, simd::kLeastState);
  for (Index lane = 0; lane < reader_.lanes; ++lane) {
    const int top = side_.small(4) + 16;
    reader_.states[lane] = side_.get(top) | (1U << top);
  }
  const Index escaped = side_.golomb(0);
  require(escaped <= most_values, "there are more escapes than values");
  // Two more, to tell a reader that ran out of them from one that took the last.
  escapes_ = Buffer<std::uint32_t>(escaped + 2);
  AdaptiveGolomb code;
  std::generate_n(escapes_.data(), escaped, [&] { return static_cast<std::uint32_t>(code.get(side_)); });
  std::fill_n(escapes_.data() + escaped, 2, 0);
  reader_.escape = escapes_.data();
  reader_.last_escape = reader_.escape + escaped + 1;
}

void RansDecoder::read_groups(const std::int32_t *codes, Index rows, Index length, std::int32_t *values) {
  std::uint32_t most = 0;
  std::for_each(codes, codes + (rows * ceil_div(length, kRansLanes)),
                [&](std::uint32_t code) { most = std::max(most, code); });
  require(reader_.lanes == kRansLanes && most <= simd::kLargestGroupCode, "a group's context is out of range");
  vectorised().read_groups(reader_, codes, rows, length, values);
}

void RansDecoder::finish() const {
  side_.finish();
  const auto is_first = [](std::uint32_t state) { return state == simd::kLeastState; };
  require(reader_.next == reader_.end && reader_.escape + 1 == reader_.last_escape &&
              std::all_of(reader_.states, reader_.states + kRansLanes, is_first),
          "its coded values do not end where they should");
}

} // namespace htcore::codec
