#include "htcore/kernels/residual.hpp"

#include "htcore/kernels/contract.hpp"
#include "htcore/kernels/unfold.hpp"
#include "htcore/support/pool.hpp"

#include <stdexcept>

namespace htcore {

template <class T> void residual(const View &in, int first, int last, MatrixView basis, const View &out, int threads) {
  const Unfolding from(in, first, last);
  const Unfolding to(out, first, last);
  const Index rows = from.rows();
  if (basis.columns != rows || to.rows() != rows || to.columns() != from.columns()) {
    throw std::invalid_argument("the basis, the array and the result differ in shape");
  }
  const Contraction<T> project(basis);
  const Contraction<T> expand(basis.transposed());
  const Index lanes = kernels<T>().lanes;
  const Index width = std::min(4 * lanes, round_up(std::max<Index>(from.columns(), 1), lanes));
  const Index panels = ceil_div(from.columns(), width);
  const int parts = threads_for(2 * project.flops() * static_cast<double>(from.columns()), threads);
  parallel_for(std::min<Index>(parts, panels), parts, [&](Index part) {
    const Workspace<T> panel(rows * width);
    const Workspace<T> inside(rows * width);
    const Workspace<T> coefficients(basis.rows * width);
    simd::Ahead none;
    const Range mine = share_of(panels, parts, part);
    for (Index column = mine.first * width; column < (mine.first + mine.count) * width; column += width) {
      const Index count = std::min(width, from.columns() - column);
      from.load(column, count, panel.data(), width);
      project.apply(panel.data(), 1, width, coefficients.data(), none);
      expand.apply(coefficients.data(), 1, width, inside.data(), none);
      kernels<T>().subtract(panel.data(), inside.data(), rows * width);
      to.store(column, count, panel.data(), width);
    }
  });
}

template void residual<float>(const View &, int, int, MatrixView, const View &, int);
template void residual<double>(const View &, int, int, MatrixView, const View &, int);

} // namespace htcore
