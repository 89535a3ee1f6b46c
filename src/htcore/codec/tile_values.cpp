#include "htcore/codec/tile_values.hpp"

namespace htcore::codec {
namespace {

constexpr double kDwarfing = 1024;

Moments moments_about(double pivot, double count, Range range, const std::array<double, 2> &sums, double factor) {
  if (count == 0) {
    return {};
  }
  const double offset = sums[0] / count;
  const double deviation = std::sqrt(std::max((sums[1] / count) - (offset * offset), 0.0));
  Moments moments{count, 0, 0, range.low, range.high};
  moments.mean = moments.unscaled((pivot * factor) + offset, factor);
  moments.deviation = moments.unscaled(deviation, factor);
  return moments;
}

// At most three, to the precision of float32, from which a fill value may have been widened; or of float16.
bool has_few_decimals(Type type, double value) {
  if (type == Type::f16 || std::abs(value) >= 0x1p24) {
    return true;
  }
  return static_cast<float>(std::nearbyint(value * 1000) / 1000) == static_cast<float>(value);
}

} // namespace

template <class T>
TileValues<T>::TileValues(const Array &array, const Options &options, const Tile &tile)
    : type(real_type(options.type)), complex(is_complex(options.type)), size(tile.size()), groups(tile.groups()),
      group_size(size / groups), values(size), unconverted(is_long_integer(type)), valid(groups, group_size),
      unknown_fill_(options.unknown_fill) {
  copy_values(tile.within(array), Array::dense(values.data(), unconverted ? type : kTypeOf<T>, tile.shape));
  // Every repeatable grid has 0, so that needs no mask.
  const bool on_grid = options.repeatable && options.fill == std::array<std::uint8_t, 16>{};
  if (options.fill && !on_grid && !options.bounds.lossless()) {
    Array fill = Array::dense(options.fill->data(), real_type(array.type), {complex ? 2 : 1});
    fill.big_endian = array.big_endian;
    fills.resize(fill.shape[0]);
    copy_values(fill, Array::dense(fills.data(), kTypeOf<T>, fill.shape));
    if (unconverted) {
      copy_values(fill, Array::dense(&fill_bits_.emplace(), type, fill.shape));
    }
  }
  if (unconverted) {
    convert_long_integers();
  }
  if (options.mask) {
    mask.add_masked(tile.within(*options.mask));
    if (!is_integer(type)) {
      replace_missing();
    }
  }
  if (!options.bounds.lossless()) {
    leave_out_missing();
    if (unknown_fill_ && !unconverted) {
      leave_out_possible_fills(!options.repeatable);
    }
  }
}

template <class T> void TileValues<T>::leave_out_possible_fills(bool zeros) {
  if (zeros && range().low <= 0 && range().high >= 0) {
    leave_out(0);
    find_ranges();
  }
  const Range all = range();
  for (const double end : {all.low, all.high}) {
    if (end != 0 && has_few_decimals(type, end)) {
      leave_out(static_cast<T>(end));
      find_ranges();
    }
  }
}

template <class T> void TileValues<T>::leave_out_missing() {
  bool finite = find_ranges();
  for (const T fill : fills) {
    if (!unconverted && (!finite || (range().low <= fill && fill <= range().high))) {
      leave_out(fill);
      finite = find_ranges();
    }
  }
  for (const T value :
       {std::numeric_limits<T>::quiet_NaN(), std::numeric_limits<T>::infinity(), -std::numeric_limits<T>::infinity()}) {
    if (!finite) {
      leave_out(value);
      finite = find_ranges();
    }
  }
}

template <class T> void TileValues<T>::leave_out(T value) {
  mask.add_equal(values.data(), size, value);
  replace_missing();
}

template <class T> void TileValues<T>::convert_long_integers() {
  if constexpr (sizeof(T) == 8) {
    const std::uint64_t least = type == Type::i64 ? -static_cast<std::uint64_t>(kLargestWhole) : 0;
    const std::uint64_t span = static_cast<std::uint64_t>(kLargestWhole) - least;
    T *const end = values.data() + size;
    unconverted = std::any_of(values.data(), end, [&](T bits) { return bits_as<std::uint64_t>(bits) - least > span; });
    if (!unconverted) {
      std::transform(values.data(), end, values.data(),
                     [](T bits) { return static_cast<T>(bits_as<std::int64_t>(bits)); });
    }
  }
}

template <class T> void TileValues<T>::replace_missing() {
  for (Index number = 0; !mask.empty() && number < groups; ++number) {
    T *__restrict own = group(number);
    const std::uint8_t *__restrict missing = mask.numbers() + (number * group_size);
    const auto *first = static_cast<const std::uint8_t *>(std::memchr(missing, 0, group_size));
    const T stand_in = first != nullptr ? own[first - missing] : 0;
    std::int32_t count = 0;
    for (Index at = 0, end = group_size; at < end; ++at) {
      own[at] = missing[at] != 0 ? stand_in : own[at];
      count += missing[at] == 0 ? 1 : 0;
    }
    valid[number] = count;
  }
}

template <class T> bool TileValues<T>::find_ranges() {
  ranges.clear();
  for (Index number = 0; number < groups; ++number) {
    std::array<T, 2> pair{};
    if (unconverted) {
      return true;
    }
    if (!vectorised<T>().extremes(group(number), group_size, pair.data())) {
      return false;
    }
    ranges.push_back({pair[0], pair[1]});
  }
  return true;
}

template <class T> Range TileValues<T>::range() const {
  Range all{kUnbounded, -kUnbounded};
  for (Index number = 0; number < groups; ++number) {
    all =
        valid[number] > 0 ? Range{std::min(all.low, ranges[number].low), std::max(all.high, ranges[number].high)} : all;
  }
  return all.low <= all.high ? all : Range{};
}

// A group's values as numbers, without fill values or parts of missing complex numbers. Returns how many there are.
template <class T> Index TileValues<T>::copy_valid(Index number, T *copy) const {
  const T *own = group(number);
  copy_values(Array::dense(own, unconverted ? type : kTypeOf<T>, {group_size}),
              Array::dense(copy, kTypeOf<T>, {group_size}));
  const std::uint8_t *missing = mask.empty() ? nullptr : mask.numbers() + (number * group_size);
  Index count = 0;
  for (Index at = 0; at < group_size; ++at) {
    const bool left_out = unconverted ? fill_bits_ == static_cast<std::uint64_t>(bits_as<BitsOf<T>>(own[at]))
                                      : missing[at] != 0 || missing[at ^ 1] != 0;
    copy[count] = copy[at];
    count += left_out ? 0 : 1;
  }
  return unconverted && unknown_fill_ ? 0 : count; // any of these may be one, and the tile is stored exactly
}

template <class T> std::vector<Moments> TileValues<T>::moments() const {
  std::vector<Moments> found;
  // A copy where the values are not numbers yet, or where half of a missing complex number must not count.
  const Buffer<T> copy = unconverted || (complex && !mask.empty()) ? Buffer<T>(group_size) : Buffer<T>();
  for (Index number = 0; number < groups; ++number) {
    const T *own = copy ? copy.data() : group(number);
    const Index count = copy ? copy_valid(number, copy.data()) : valid[number];
    if (count == 0) {
      found.emplace_back();
      continue;
    }
    std::array<T, 2> pair{};
    if (unconverted) {
      vectorised<T>().extremes(own, count, pair.data());
    }
    const Range range = unconverted ? Range{pair[0], pair[1]} : ranges[number];
    // Missing values stand in as the first valid one, so about that they add nothing.
    const std::uint8_t *missing = copy || mask.empty() ? nullptr : mask.numbers() + (number * group_size);
    const T pivot = own[missing == nullptr ? 0 : std::find(missing, missing + group_size, 0) - missing];
    const double factor = factor_for(range.peak());
    std::array<double, 2> sums{};
    vectorised<T>().moments(own, copy ? count : group_size, pivot, factor, sums.data());
    found.push_back(moments_about(pivot, static_cast<double>(count), range, sums, factor));
  }
  return found;
}

template <class T> std::vector<Moments> TileValues<T>::extremes() const {
  if (unconverted) {
    return moments();
  }
  std::vector<Moments> found;
  found.reserve(groups);
  for (Index number = 0; number < groups; ++number) {
    found.push_back({static_cast<double>(valid[number]), 0, 0, ranges[number].low, ranges[number].high});
  }
  return found;
}

template <class T> bool TileValues<T>::leave_out_peak() {
  const Range all = range();
  const auto peak = static_cast<T>(all.high >= -all.low ? all.high : all.low);
  const auto rival = static_cast<T>(all.peak() / kDwarfing);
  const auto is_rival = [&](T value) { return std::abs(value) >= rival && std::abs(value) != std::abs(peak); };
  if (is_integer(type) || all.low == all.high || std::any_of(values.data(), values.data() + size, is_rival)) {
    return false;
  }
  leave_out(peak);
  return find_ranges();
}

template struct TileValues<float>;
template struct TileValues<double>;

} // namespace htcore::codec
