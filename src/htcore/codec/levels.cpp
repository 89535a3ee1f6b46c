#include "htcore/codec/levels.hpp"

#include <numeric>

namespace htcore::codec {
namespace {

constexpr Index kLargestTable = 1 << 16;
// Groups take more bytes at the start, and save no time worth having on fewer values.
constexpr Index kLeastGrouped = 1 << 14;
constexpr double kDenseBits = 2;
constexpr double kMostQuiet = 0.1;
constexpr std::int32_t kCountedOneIn = 7;
constexpr Index kSampled = 1024;

// Whether the levels seem to take few values with gaps between them, as categories and rounded data do.
template <class Level> bool seems_sparse(const Level *levels, Index size) {
  if (size < kSampled / 4) {
    return false;
  }
  Sampler sampler;
  std::vector<Level> seen(std::min(kSampled, size / 4));
  Index adjacent = 0;
  for (Level &level : seen) {
    const Index at = sampler.below(size - 1);
    level = levels[at];
    const std::uint64_t change = static_cast<std::uint64_t>(levels[at + 1]) - static_cast<std::uint64_t>(level);
    adjacent += change == 1 || change == UINT64_MAX ? 1 : 0;
    if (adjacent > 2) {
      return false;
    }
  }
  std::sort(seen.begin(), seen.end());
  std::array<double, 4> repeats{}; // how many values were seen once, twice, and more often
  std::vector<std::uint64_t> gaps;
  for (auto at = seen.begin(); at != seen.end();) {
    const auto next = std::find_if(at, seen.end(), [&](Level level) { return level != *at; });
    ++repeats[std::min<Index>(next - at, 3)];
    if (next != seen.end()) {
      gaps.push_back(static_cast<std::uint64_t>(*next) - static_cast<std::uint64_t>(*at));
    }
    at = next;
  }
  if (gaps.empty()) {
    return true;
  }
  // Chao's estimate of the number of values, seen or not.
  const auto distinct = static_cast<double>(gaps.size() + 1);
  const double all = distinct + (repeats[1] * (repeats[1] - 1) / (2 * (repeats[2] + 1)));
  const auto middle = gaps.begin() + static_cast<Index>(gaps.size() / 2);
  std::nth_element(gaps.begin(), middle, gaps.end());
  return all < static_cast<double>(std::min(size / 4, kLargestTable)) &&
         static_cast<double>(*middle) * distinct >= 1.8 * all;
}

// The distinct levels, and each level's place among them. Empty if there are too many.
template <class Level> std::vector<Level> find_table(const Level *levels, Index size, std::int32_t *indices) {
  const Index most = std::min(size / 4, kLargestTable);
  const int hash_bits = bit_length(2 * most);
  const Buffer<std::int32_t> slots(Index{1} << hash_bits);
  std::fill_n(slots.data(), Index{1} << hash_bits, -1);
  std::vector<Level> found;
  for (Index at = 0, probes = 0; at < size; ++at) {
    if (at > 0 && levels[at] == levels[at - 1]) {
      indices[at] = indices[at - 1];
      continue;
    }
    auto slot = static_cast<Index>((static_cast<std::uint64_t>(levels[at]) * 0x9E3779B97F4A7C15U) >> (64 - hash_bits));
    for (; slots[slot] >= 0 && found[slots[slot]] != levels[at]; ++probes) {
      slot = (slot + 1) & ((Index{1} << hash_bits) - 1);
    }
    if (slots[slot] < 0) {
      slots[slot] = static_cast<std::int32_t>(found.size());
      found.push_back(levels[at]);
    }
    indices[at] = slots[slot];
    if (static_cast<Index>(found.size()) > most || probes > 8 * size) {
      return {};
    }
  }
  // Where a few values make up nearly all, as categories with some strays do, those come first and so lie close.
  std::vector<std::int32_t> counts(found.size());
  for (Index at = 0; at < size; at += kCountedOneIn) {
    counts[indices[at]] += kCountedOneIn;
  }
  const auto is_common = [&](std::int32_t count) { return count > size / 32; };
  const Index in_common = std::accumulate(counts.begin(), counts.end(), Index{}, [&](Index sum, std::int32_t count) {
    return sum + (is_common(count) ? count : 0);
  });
  const auto rank = [&](std::int32_t number) {
    return std::pair(in_common > size / 8 * 7 && !is_common(counts[number]), found[number]);
  };
  std::vector<std::int32_t> order(found.size());
  std::iota(order.begin(), order.end(), 0);
  std::sort(order.begin(), order.end(), [&](std::int32_t a, std::int32_t b) { return rank(a) < rank(b); });
  std::vector<Level> table;
  for (const std::int32_t number : order) {
    slots[number] = static_cast<std::int32_t>(table.size());
    table.push_back(found[number]);
  }
  std::transform(indices, indices + size, indices, [&](std::int32_t number) { return slots[number]; });
  return table;
}

// Each gap between entries, modulo 2^64, is its length in bits, and its bits below the first.
template <class Level> Bytes table_bytes(const std::vector<Level> &table) {
  Bytes out;
  put_number(out, table.size());
  put_number(out, zigzag(table[0]));
  BitWriter bits;
  int last = 0;
  for (std::size_t at = 1; at < table.size(); ++at) {
    const std::uint64_t gap = static_cast<std::uint64_t>(table[at]) - static_cast<std::uint64_t>(table[at - 1]);
    const int top = bit_length(gap >> 1U);
    bits.signed_golomb(top - std::exchange(last, top), 1);
    bits.put_wide(gap ^ (std::uint64_t{1} << top), top);
  }
  bits.write(out);
  return out;
}

template <class Level> std::vector<Level> read_table(ByteReader &in) {
  std::vector<Level> table(in.number(1, kLargestTable));
  auto entry = static_cast<std::uint64_t>(unzigzag(in.wide_number()));
  table[0] = static_cast<Level>(entry);
  BitReader bits(in);
  int top = 0;
  for (std::size_t at = 1; at < table.size(); ++at) {
    top = static_cast<int>(bits.changed(top, 1, 0, 63));
    entry += bits.get_wide(top) | (std::uint64_t{1} << top);
    table[at] = static_cast<Level>(entry);
  }
  bits.finish();
  return table;
}

} // namespace

template <class Level>
LevelEncoder<Level>::LevelEncoder(Buffer<Level> levels, Index size, const Arrangement &arrangement,
                                  const std::uint8_t *missing)
    : arrangement_(arrangement), missing_(missing) {
  Plane indices;
  Bytes table;
  if (seems_sparse(levels.data(), size)) {
    Buffer<std::int32_t> places(size);
    if (const std::vector<Level> entries = find_table(levels.data(), size, places.data()); !entries.empty()) {
      table = table_bytes(entries);
      indices = plane_of(std::move(places));
    }
  }
  split(std::move(levels), size);
  for (const Plane &plane : planes_) {
    bits_ += plane.predictor.bits;
  }
  const double with_table =
      indices.predictor.bits + (8.0 * static_cast<double>(table.size()) / static_cast<double>(size));
  if (!table.empty() && with_table < bits_) {
    bits_ = with_table;
    head_ = table_ = std::move(table);
    planes_.clear();
    planes_.push_back(std::move(indices));
  }
}

template <class Level>
typename LevelEncoder<Level>::Plane LevelEncoder<Level>::plane_of(Buffer<std::int32_t> values) const {
  Plane plane{arrangement_.arranged(std::move(values)), {}};
  plane.predictor = choose_predictor(plane.values.data(), arrangement_.shape());
  return plane;
}

// Levels of 64 bits are their least, plus a plane of high bits, plus one of low bits if their range needs it.
template <class Level> void LevelEncoder<Level>::split(Buffer<Level> levels, Index size) {
  if constexpr (sizeof(Level) == 4) {
    planes_.push_back(plane_of(std::move(levels)));
  } else {
    const auto [least, most] = std::minmax_element(levels.data(), levels.data() + size);
    const auto base = static_cast<std::uint64_t>(*least);
    const int low_bits = std::max(bit_length(static_cast<std::uint64_t>(*most) - base) - 32, 0);
    put_number(head_, zigzag(*least));
    put_number(head_, low_bits);
    const auto add_plane = [&](int shift, std::uint64_t mask) {
      Buffer<std::int32_t> plane(size);
      std::transform(levels.data(), levels.data() + size, plane.data(), [&](Level level) {
        return static_cast<std::int32_t>(((static_cast<std::uint64_t>(level) - base) >> shift) & mask);
      });
      planes_.push_back(plane_of(std::move(plane)));
    };
    add_plane(low_bits, UINT32_MAX);
    if (low_bits > 0) {
      add_plane(0, (std::uint64_t{1} << low_bits) - 1);
    }
  }
}

template <class Level> void LevelEncoder<Level>::try_filter() {
  if (Predictor &own = planes_[0].predictor; missing_ == nullptr) {
    bits_ -= own.bits;
    own = with_filter(arranged(), arrangement_.shape(), own);
    bits_ += own.bits;
  }
}

template <class Level> void LevelEncoder<Level>::write(Effort effort, Bytes &out) {
  out.insert(out.end(), head_.begin(), head_.end());
  for (Plane &plane : planes_) {
    // Groups cost about 4% more where residuals are dense, and far more beside flat regions and missing values.
    const bool dense = plane.predictor.bits >= kDenseBits && plane.predictor.quiet < kMostQuiet && missing_ == nullptr;
    plane.predictor.grouped =
        (effort == Effort::fast || (effort == Effort::balanced && dense)) && arrangement_.size() >= kLeastGrouped;
    encode_predicted(plane.values.data(), arrangement_.shape(), plane.predictor, missing_, out);
    plane.values = {};
  }
}

template <class Level>
Buffer<Level> decode_levels(bool has_table, Index size, const Arrangement &arrangement, const std::uint8_t *missing,
                            ByteReader &in) {
  const auto plane = [&] { return arrangement.restored(decode_predicted(arrangement.shape(), missing, in)); };
  if (has_table) {
    const std::vector<Level> table = read_table<Level>(in);
    const Buffer<std::int32_t> indices = plane();
    Buffer<Level> levels(size);
    std::transform(indices.data(), indices.data() + size, levels.data(), [&](std::uint32_t index) {
      require(index < table.size(), "an index lies outside its table");
      return table[index];
    });
    return levels;
  }
  if constexpr (sizeof(Level) == 4) {
    return plane();
  } else {
    Buffer<Level> levels(size);
    std::fill_n(levels.data(), size, unzigzag(in.wide_number()));
    const Index low_bits = in.number(0, 32);
    const auto add_plane = [&](Index shift) {
      const Buffer<std::int32_t> bits = plane();
      std::transform(bits.data(), bits.data() + size, levels.data(), levels.data(),
                     [&](std::uint32_t part, std::uint64_t sum) {
                       return static_cast<Level>(sum + (std::uint64_t{part} << shift));
                     });
    };
    add_plane(low_bits);
    if (low_bits > 0) {
      add_plane(0);
    }
    return levels;
  }
}

template class LevelEncoder<std::int32_t>;
template class LevelEncoder<std::int64_t>;
template Buffer<std::int32_t> decode_levels(bool, Index, const Arrangement &, const std::uint8_t *, ByteReader &);
template Buffer<std::int64_t> decode_levels(bool, Index, const Arrangement &, const std::uint8_t *, ByteReader &);

} // namespace htcore::codec
