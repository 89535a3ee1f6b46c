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

} // namespace

template <class T>
TileValues<T>::TileValues(const Array &array, const Options &options, const Tile &tile)
    : type(real_type(options.type)), complex(is_complex(options.type)), size(tile.size()), groups(tile.groups()),
      group_size(size / groups), values(size), unconverted(is_long_integer(type)), valid(groups, group_size) {
  copy_values(tile.within(array), Array::dense(values.data(), unconverted ? type : kTypeOf<T>, tile.shape));
  if (unconverted) {
    convert_long_integers();
  }
  if (options.mask) {
    mask.add_masked(tile.within(*options.mask));
    if (!is_integer(type)) {
      replace_missing();
    }
  }
  if (!options.bounds.lossless() && !find_ranges()) {
    for (const T value : {std::numeric_limits<T>::quiet_NaN(), std::numeric_limits<T>::infinity(),
                          -std::numeric_limits<T>::infinity()}) {
      mask.add_equal(values.data(), size, value);
      replace_missing();
      if (find_ranges()) {
        break;
      }
    }
  }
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

template <class T> std::vector<Moments> TileValues<T>::moments() const {
  std::vector<Moments> found;
  // A copy where the values are not numbers yet, or where half of a missing complex number must not count.
  const bool halves = complex && !mask.empty();
  const Buffer<T> copy = unconverted || halves ? Buffer<T>(group_size) : Buffer<T>();
  for (Index number = 0; number < groups; ++number) {
    const T *own = group(number);
    const std::uint8_t *missing = mask.empty() ? nullptr : mask.numbers() + (number * group_size);
    const auto *first =
        missing == nullptr ? nullptr : static_cast<const std::uint8_t *>(std::memchr(missing, 0, group_size));
    Index count = valid[number];
    if (copy) {
      copy_values(Array::dense(own, unconverted ? type : kTypeOf<T>, {group_size}),
                  Array::dense(copy.data(), kTypeOf<T>, {group_size}));
      own = copy.data();
    }
    const T pivot = own[first != nullptr ? first - missing : 0];
    for (Index at = 0; complex && missing != nullptr && at < group_size; ++at) {
      if (missing[at] == 0 && missing[at ^ 1] != 0) {
        copy[at] = pivot;
        --count;
      }
    }
    std::array<T, 2> pair{};
    if (unconverted) {
      vectorised<T>().extremes(own, group_size, pair.data());
    }
    const Range range = unconverted ? Range{pair[0], pair[1]} : ranges[number];
    const double factor = factor_for(range.peak());
    std::array<double, 2> sums{};
    vectorised<T>().moments(own, group_size, pivot, factor, sums.data());
    found.push_back(moments_about(pivot, static_cast<double>(count), range, sums, factor));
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
  mask.add_equal(values.data(), size, peak);
  replace_missing();
  return find_ranges();
}

template struct TileValues<float>;
template struct TileValues<double>;

} // namespace htcore::codec
