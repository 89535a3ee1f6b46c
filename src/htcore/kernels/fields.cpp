#include "htcore/kernels/fields.hpp"

#include "htcore/kernels/unfold.hpp"
#include "htcore/support/pool.hpp"

#include <cmath>
#include <limits>
#include <stdexcept>

namespace htcore {
namespace {

constexpr Index kBlock = 1024;
constexpr Index kTaskValues = 64 * kBlock; // the unit of work; sums do not depend on the thread count

constexpr double kInfinity = std::numeric_limits<double>::infinity();

using Values = std::array<double, kBlock>;
using Pair = std::array<double, 2>;

class Fields {
public:
  explicit Fields(const View &view)
      : values_(view, view.axes, view.axes), count_(view.shape[0] * view.shape[1]),
        size_(product(view.shape, 2, view.axes)), tasks_per_field_(ceil_div(size_, kTaskValues)) {}

  [[nodiscard]] const Unfolding &values() const { return values_; }

  void expect_shape_of(const Fields &other) const {
    if (count_ != other.count_ || size_ != other.size_) {
      throw std::invalid_argument("two arrays differ in shape");
    }
  }

  // Calls visit(task, field, first value, count) for each block.
  template <class Visit> void each_block(int threads, const Visit &visit) const {
    const int parts = threads_for(32.0 * static_cast<double>(count_ * size_), threads);
    parallel_for(parts, parts, [&](Index part) {
      const Range mine = share_of(count_ * tasks_per_field_, parts, part);
      for (Index task = mine.first; task < mine.first + mine.count; ++task) {
        const Index field = task / tasks_per_field_;
        const Index begin = task % tasks_per_field_ * kTaskValues;
        const Index end = std::min(size_, begin + kTaskValues);
        for (Index at = begin; at < end; at += kBlock) {
          visit(task, field, (field * size_) + at, std::min(kBlock, end - at));
        }
      }
    });
  }

  // Joins measure(field, first value, count) over each field's blocks.
  template <class Measure, class Join>
  void reduce(int threads, Pair start, const Measure &measure, const Join &join, double *pairs) const {
    std::vector<Pair> partial(count_ * tasks_per_field_, start);
    each_block(threads, [&](Index task, Index field, Index first, Index count) {
      partial[task] = join(partial[task], measure(field, first, count));
    });
    for (Index field = 0; field < count_; ++field) {
      Pair total = start;
      for (Index task = 0; task < tasks_per_field_; ++task) {
        total = join(total, partial[(field * tasks_per_field_) + task]);
      }
      std::copy(total.begin(), total.end(), pairs + (2 * field));
    }
  }

private:
  Unfolding values_;
  Index count_;
  Index size_;
  Index tasks_per_field_;
};

// Pads with zeros to whole vectors.
void load_mapped(const Fields &fields, Index first, Index count, Affine map, Values &values, double most = kInfinity) {
  const Index padded = round_up(count, simd::kMostLanes);
  fields.values().load(first, count, values.data(), padded);
  kernels<double>().affine(values.data(), count, map.inner, map.shift, map.outer, most);
  std::fill_n(values.begin() + count, padded - count, 0.0);
}

Pair add(Pair a, Pair b) { return {a[0] + b[0], a[1] + b[1]}; }

Pair enclose(Pair a, Pair b) {
  if (std::isnan(a[0]) || std::isnan(b[0])) {
    return {NAN, NAN};
  }
  return {std::min(a[0], b[0]), std::max(a[1], b[1])};
}

template <class T> Pair extremes_of(const Fields &fields, Index first, Index count) {
  std::array<T, kBlock> values;
  fields.values().load(first, count, values.data(), count);
  std::fill_n(values.begin() + count, round_up(count, simd::kMostLanes) - count, values[0]);
  std::array<T, 2> found;
  kernels<T>().extremes(values.data(), count, found.data());
  return {found[0], found[1]};
}

} // namespace

void extremes(const View &in, double *pairs, int threads) {
  const Fields fields(in);
  const auto measure = [&](Index /*field*/, Index first, Index count) {
    // float32 holds every narrower type, and takes half the time.
    const bool narrow = in.type == Scalar::f32 || size_of(in.type) < 4;
    return (narrow ? extremes_of<float> : extremes_of<double>)(fields, first, count);
  };
  fields.reduce(threads, {kInfinity, -kInfinity}, measure, enclose, pairs);
}

void moments(const View &in, const View *other, const Affine *maps, double *pairs, int threads) {
  const Fields fields(in);
  const Fields others(other != nullptr ? *other : in);
  others.expect_shape_of(fields);
  const auto measure = [&](Index field, Index first, Index count) {
    Values values;
    load_mapped(fields, first, count, maps[field], values);
    if (other != nullptr) {
      Values subtracted;
      load_mapped(others, first, count, maps[field], subtracted);
      kernels<double>().subtract(values.data(), subtracted.data(), count);
    }
    Pair found;
    kernels<double>().moments(values.data(), count, found.data());
    return found;
  };
  fields.reduce(threads, {0, 0}, measure, add, pairs);
}

void rescale(const View &in, const Affine *maps, const View &out, int threads) {
  const Fields fields(in);
  const Fields results(out);
  results.expect_shape_of(fields);
  const double most = out.type == Scalar::f32 ? std::numeric_limits<float>::max() : std::numeric_limits<double>::max();
  fields.each_block(threads, [&](Index /*task*/, Index field, Index first, Index count) {
    Values values;
    load_mapped(fields, first, count, maps[field], values, most);
    results.values().store(first, count, values.data(), count);
  });
}

} // namespace htcore
