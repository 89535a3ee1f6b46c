#include "htcore/codec/comparison.hpp"

#include "htcore/codec/moments.hpp"
#include "htcore/codec/tile_store.hpp"

namespace htcore::codec {
namespace {

constexpr Index kCompared = 1024; // values at a time, which stay in the L1 cache
constexpr Index kTaskValues = 1 << 16;

using Piece = std::array<double, (2 * kCompared) + simd::kSlack>;

void join(ValueErrors &sum, const ValueErrors &part) {
  sum = {sum.count + part.count,
         std::max(sum.largest, part.largest),
         std::hypot(sum.norm, part.norm),
         std::min(sum.low, part.low),
         std::max(sum.high, part.high),
         std::max(sum.pointwise, part.pointwise),
         sum.sign_changes + part.sign_changes};
}

// Moves the values whose original is finite to the front, and returns their number.
Index keep_finite(Piece &given, Piece &decoded, Index count, Index parts) {
  Index kept = 0;
  for (Index at = 0; at < count * parts; at += parts) {
    const bool finite = std::isfinite(given[at]) && std::isfinite(given[at + parts - 1]);
    for (Index part = 0; part < parts; ++part) {
      given[kept + part] = given[at + part];
      decoded[kept + part] = decoded[at + part];
    }
    kept += finite ? parts : 0;
  }
  return kept / parts;
}

// Of numbers that are not negative; infinite if one is not finite.
double largest_of(const Piece &sizes, Index count) {
  std::array<double, 2> pair{};
  return vectorised<double>().extremes(sizes.data(), count, pair.data()) ? pair[1] : kUnbounded;
}

ValueErrors compare_piece(Piece &given, Piece &decoded, Index count, const Comparison &what, Index field) {
  const Index parts = what.complex ? 2 : 1;
  std::array<double, 2> pair{};
  if (!vectorised<double>().extremes(given.data(), count * parts, pair.data())) {
    count = keep_finite(given, decoded, count, parts);
    if (count == 0) {
      return {};
    }
    vectorised<double>().extremes(given.data(), count * parts, pair.data());
  }
  ValueErrors found{static_cast<double>(count), 0, 0, pair[0], pair[1]};
  for (Index at = 0; what.counts_signs && at < count * parts; ++at) {
    found.sign_changes += (given[at] <= 0 && decoded[at] > 0) || (given[at] >= 0 && decoded[at] < 0) ? 1 : 0;
  }
  // From here on `given` holds the values' sizes, and `errors` those of their errors.
  Piece &errors = decoded;
  if (what.complex) {
    for (Index at = 0; at < count; ++at) {
      errors[at] = std::hypot(decoded[2 * at] - given[2 * at], decoded[(2 * at) + 1] - given[(2 * at) + 1]);
      given[at] = what.floors != nullptr ? std::hypot(given[2 * at], given[(2 * at) + 1]) : 0;
    }
  } else {
    std::transform(decoded.begin(), decoded.begin() + count, given.begin(), errors.begin(),
                   [](double value, double original) { return std::abs(value - original); });
  }
  found.norm = found.largest = largest_of(errors, count);
  if (found.largest < kUnbounded) {
    const double factor = factor_for(found.largest);
    vectorised<double>().moments(errors.data(), count, 0, factor, pair.data());
    found.norm = std::sqrt(pair[1]) / factor;
  }
  if (what.floors != nullptr) {
    std::transform(errors.begin(), errors.begin() + count, given.begin(), errors.begin(),
                   [floor = what.floors[field]](double error, double value) {
                     const double share = error / std::max(std::abs(value), floor);
                     return error == 0 ? 0 : share;
                   });
    found.pointwise = largest_of(errors, count);
  }
  return found;
}

} // namespace

template <class T>
void compare_values(const T *given, const T *decoded, const Comparison &what, int threads, ValueErrors *results) {
  const Index parts = what.complex ? 2 : 1;
  const Index total = what.groups * what.size;
  std::fill_n(results, what.groups, ValueErrors());
  // A task may span several groups, or a part of one.
  const auto compare = [&](Index task) {
    std::vector<ValueErrors> found;
    Piece originals{};
    Piece values{};
    for (Index at = task * kTaskValues, end = std::min(at + kTaskValues, total); at < end;) {
      const Index count = std::min({kCompared, end - at, what.size - (at % what.size)});
      if (found.empty() || at % what.size == 0) {
        found.emplace_back();
      }
      std::copy_n(given + (at * parts), count * parts, originals.begin());
      std::copy_n(decoded + (at * parts), count * parts, values.begin());
      join(found.back(), compare_piece(originals, values, count, what, at / what.size % what.fields));
      at += count;
    }
    return found;
  };
  parallel_in_order(ceil_div(total, kTaskValues), threads, compare, [&](Index task, const auto &found) {
    for (std::size_t at = 0; at < found.size(); ++at) {
      join(results[(task * kTaskValues / what.size) + static_cast<Index>(at)], found[at]);
    }
  });
}

template void compare_values(const float *, const float *, const Comparison &, int, ValueErrors *);
template void compare_values(const double *, const double *, const Comparison &, int, ValueErrors *);

} // namespace htcore::codec
