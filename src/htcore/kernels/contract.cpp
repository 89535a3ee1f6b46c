#include "htcore/kernels/contract.hpp"

#include "htcore/support/pool.hpp"

#include <algorithm>

namespace htcore {

template <class T>
Contraction<T>::Contraction(MatrixView matrix)
    : outputs_(matrix.rows), inputs_(matrix.columns), packed_(matrix.rows * matrix.columns) {
  const Index tiles = ceil_div(outputs_, simd::kTile);
  T *to = packed_.data();
  for (Index first = 0; first < inputs_; first += simd::kRun) {
    const Index terms = std::min(simd::kRun, inputs_ - first);
    for (Index tile = 0; tile < tiles; ++tile) {
      const Range outputs = share_of(outputs_, tiles, tile);
      for (Index output = 0; output < outputs.count; ++output) {
        const double *from = matrix.data + ((outputs.first + output) * matrix.row_stride);
        for (Index term = 0; term < terms; ++term) {
          to[(term * outputs.count) + output] = static_cast<T>(from[(first + term) * matrix.column_stride]);
        }
      }
      to += terms * outputs.count;
    }
  }
}

template class Contraction<float>;
template class Contraction<double>;

} // namespace htcore
