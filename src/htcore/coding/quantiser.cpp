#include "htcore/coding/quantiser.hpp"

#include "htcore/support/pool.hpp"

#include <cmath>
#include <numeric>

namespace htcore::coding {
namespace {

// Paths are settled after this many rows, or sooner if that many would not stay in the cache.
constexpr Index kMostRows = 256;
constexpr Index kLeastRows = 32;
constexpr Index kCachedValues = 32 * kKiB;

// The search through one chunk.
template <class T> class Search {
public:
  Search(const T *values, T step, Index length, Index period, Index rows, T *levels)
      : kernels_(level_kernels<T>()), values_(values), levels_(levels), inverse_(1 / step), length_(length),
        pitch_(round_up(length, simd::kStrip) | simd::kStrip), // an odd number of lines spreads a column over the cache
        most_rows_(std::min(std::clamp(kCachedValues / pitch_, kLeastRows, kMostRows), rows)),
        sizes_(most_rows_ * pitch_), prices_(most_rows_ * pitch_), states_(pitch_), row_(pitch_ + (2 * period)),
        mean_(pitch_), around_{row_.data() + period, mean_.data(), period} {}

  void add(Index offset) {
    const auto start = static_cast<Index>(offsets_.size()) * pitch_;
    kernels_.enter(values_ + offset, length_, inverse_, around_, sizes_.data() + start, prices_.data() + start);
    offsets_.push_back(offset);
    if (static_cast<Index>(offsets_.size()) == most_rows_) {
      settle();
    }
  }

  // Takes each column's best path, and goes on from its end.
  void settle() {
    const auto rows = static_cast<Index>(offsets_.size());
    kernel_table().coding->search({sizes_.data(), prices_.data(), states_.data(), rows, length_, pitch_});
    for (Index row = 0; row < rows; ++row) {
      std::int16_t *const found = sizes_.data() + (row * pitch_);
      std::fill_n(found + length_, std::min(simd::kMostLanes, pitch_ - length_), 0);
      error_ += kernels_.leave(values_ + offsets_[row], length_, inverse_, found, levels_ + offsets_[row]);
    }
    offsets_.clear();
  }

  [[nodiscard]] double error() const { return error_; }

private:
  const simd::LevelKernels<T> &kernels_;
  const T *values_;
  T *levels_;
  T inverse_;
  Index length_;
  Index pitch_;
  Index most_rows_;
  std::vector<std::int16_t> sizes_;
  std::vector<std::int16_t> prices_;
  std::vector<std::int16_t> states_;
  std::vector<float> row_;
  std::vector<float> mean_;
  simd::Surroundings around_;
  std::vector<Index> offsets_; // of the rows that are not settled
  double error_ = 0;
};

} // namespace

template <class T> double quantise(const T *values, T step, const Grid &grid, T *levels, int threads) {
  std::vector<double> errors(grid.chunks());
  parallel_for(grid.chunks(), threads, [&](Index number) {
    const Chunk chunk = grid.chunk(number);
    Search<T> search(values, step, chunk.length, grid.period(kOuter), chunk.rows(), levels);
    chunk.each_row([&](Place /*place*/, Index offset) { search.add(offset); });
    search.settle();
    errors[number] = search.error();
  });
  return std::accumulate(errors.begin(), errors.end(), 0.0);
}

template <class T> void dequantise(const T *levels, Index size, T step, T *values, int threads) {
  const int parts = threads_for(8.0 * static_cast<double>(size), threads);
  parallel_for(parts, parts, [&](Index part) {
    const Range mine = share_of(size, parts, part);
    level_kernels<T>().dequantise(levels + mine.first, mine.count, step, values + mine.first);
  });
}

template <class T> std::vector<Index> balanced_cuts(const T *values, T step, const Grid &whole, Index chunks) {
  const Chunk all = whole.chunk(0);
  const int axis = whole.cut_axis();
  const Index size = all.shape[axis];
  std::vector<Index> work(size + 1);
  const Index stride = (1 + (whole.size() >> 15)) | 1;
  for (Index at = 0; at < whole.size(); at += stride) {
    // A level that is not zero brings its whole group to the range coder.
    const T found = std::abs(values[at]);
    work[1 + (at / all.strides[axis] % size)] += 2 + (found > step ? 3 : 0) + (found > step / 2 ? 3 : 0);
  }
  std::partial_sum(work.begin(), work.end(), work.begin());
  std::vector<Index> cuts;
  for (Index chunk = 1; chunk < chunks; ++chunk) {
    const Index cut = std::lower_bound(work.begin(), work.end(), work.back() * chunk / chunks) - work.begin();
    if (cut > (cuts.empty() ? 0 : cuts.back()) && cut < size) {
      cuts.push_back(cut);
    }
  }
  return cuts;
}

template double quantise(const float *, float, const Grid &, float *, int);
template double quantise(const double *, double, const Grid &, double *, int);
template void dequantise(const float *, Index, float, float *, int);
template void dequantise(const double *, Index, double, double *, int);
template std::vector<Index> balanced_cuts(const float *, float, const Grid &, Index);
template std::vector<Index> balanced_cuts(const double *, double, const Grid &, Index);

} // namespace htcore::coding
