// Compresses samples of rank 2 along one axis, with each instruction set: a basis, latents, a chunk, and back.
#include <htcore/codec/pack.hpp>
#include <htcore/codec/unpack.hpp>
#include <htcore/factor/eigenvectors.hpp>
#include <htcore/kernels/chain.hpp>
#include <htcore/kernels/gram.hpp>

#include <cmath>
#include <iostream>

using namespace htcore;
using Values = std::vector<double>;

constexpr Index kSamples = 8;
constexpr Index kRows = 40;
constexpr Index kColumns = 500;
constexpr int kThreads = 2;
constexpr double kMaxError = 1e-3;

Truncation find_basis(Values &values) {
  Gram<double> gram(kRows, kThreads);
  Tally<double> tally;
  tally.reduction = &gram;
  const Shape sample{kRows, kColumns};
  Chain<double>(sample, {}).run(View::contiguous(values.data(), kSamples, sample), nullptr, tally, {0, 1}, kThreads);
  Values matrix(kRows * kRows);
  gram.finish(matrix.data());
  return leading_eigenvectors<double>({matrix.data(), kRows, kRows}, {nullptr, 0, kRows}, {1e-6, kRows}, kThreads);
}

// The matrix times each sample.
Values multiply(MatrixView matrix, Values &values) {
  const Shape sample{matrix.columns, kColumns};
  const Chain<double> chain(sample, {{{0, 1}, {matrix.rows}, matrix}});
  Values result(kSamples * product(chain.shape_out()));
  const View out = View::contiguous(result.data(), kSamples, chain.shape_out());
  chain.run(View::contiguous(values.data(), kSamples, sample), &out, {}, {}, kThreads);
  return result;
}

bool round_trip(Values values) {
  const Truncation basis = find_basis(values);
  const Index rank = basis.vectors.count;
  const MatrixView matrix{basis.vectors.data, rank, kRows, kRows};
  Values latents = multiply(matrix, values);

  const codec::Array array = codec::Array::dense(latents.data(), codec::Type::f64, {kSamples, rank, kColumns});
  codec::Options options;
  options.bounds.max_error = {kMaxError};
  options.threads = kThreads;
  codec::Bytes bytes(codec::packing_room(array, options));
  const codec::ByteSpan packed{bytes.data(), codec::pack(array, options, bytes.data()).size};

  std::fill(latents.begin(), latents.end(), 0);
  const codec::Chunk chunk(packed);
  chunk.decode(chunk.everything(), {{0, packed}}, array, std::nullopt, kThreads);
  const Values back = multiply(matrix.transposed(), latents);

  double squares = 0;
  for (std::size_t at = 0; at < values.size(); ++at) {
    squares += std::pow(back[at] - values[at], 2);
  }
  const double error = std::sqrt(squares / static_cast<double>(latents.size()));
  std::cout << current_isa() << ": rank " << rank << ", " << packed.size << " bytes, error " << error << "\n";
  return rank == 2 && error < kMaxError && packed.size < 2 * static_cast<Index>(latents.size());
}

int main() {
  Values values;
  for (Index sample = 0; sample < kSamples; ++sample) {
    for (Index row = 0; row < kRows; ++row) {
      for (Index column = 0; column < kColumns; ++column) {
        values.push_back(std::sin(static_cast<double>((50 * sample) + (20 * row) + column) / 100));
      }
    }
  }
  bool passed = true;
  for (const std::string &isa : available_isas()) {
    use_isa(isa);
    passed = round_trip(values) && passed;
  }
  return passed ? 0 : 1;
}
