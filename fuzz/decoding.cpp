// Fuzzes the entropy decoder and the leaves; fuzz/run builds it. An input's last bytes choose what is done with the
// rest.
#include "htcore/coding/levels.hpp"
#include "htcore/coding/range_coder.hpp"
#include "htcore/coding/vectors.hpp"

#include <fuzzer/FuzzedDataProvider.h>

#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <optional>

namespace {

using namespace htcore;
using namespace htcore::coding;
using Input = FuzzedDataProvider;

void require(bool holds, const char *promise) {
  if (!holds) {
    std::fprintf(stderr, "broken: %s\n", promise);
    std::abort();
  }
}

Index between(Input &input, Index least, Index most) { return input.ConsumeIntegralInRange(least, most); }

void use_any_isa(Input &input) {
  static const std::vector<std::string> names = available_isas();
  use_isa(names[input.ConsumeIntegral<std::uint8_t>() % names.size()]);
}

// Whole numbers of every size that the coder takes, and mostly zeros once the input runs out.
template <class T> std::vector<T> any_levels(Input &input, Index size) {
  std::vector<T> levels(size);
  for (Index at = 0; at < size && input.remaining_bytes() > 0; at += 1 + (at % 3 == 0 ? between(input, 0, 40) : 0)) {
    const Index most = (Index{1} << between(input, 1, std::numeric_limits<T>::digits - 1)) - 1;
    levels[at] = static_cast<T>(between(input, -most, most));
  }
  return levels;
}

Grid any_grid(Input &input) {
  std::array<Index, kOuter + 1> shape{};
  std::array<Index, kOuter + 1> periods{};
  for (int axis = 0; axis <= kOuter; ++axis) {
    shape[axis] = between(input, 1, axis == kOuter ? 80 : 3 + (2 * axis));
    periods[axis] = between(input, 1, std::max<Index>(shape[axis], 2));
  }
  const Index cut = between(input, 0, *std::max_element(shape.begin(), shape.begin() + kOuter) - 1);
  return {shape, periods, cut > 0 ? std::vector{cut} : std::vector<Index>{}};
}

template <class T>
std::optional<std::vector<T>> decoded(const std::vector<std::string> &chunks, const Model &model, bool trellis) {
  std::vector<T> levels(model.grid.size(), NAN);
  try {
    decode({chunks.begin(), chunks.end()}, model, trellis, levels.data(), 1);
  } catch (const Damaged &) {
    return std::nullopt;
  }
  require(std::all_of(levels.begin(), levels.end(), [](T level) { return level - std::trunc(level) == 0; }),
          "levels are whole numbers");
  return levels;
}

template <class T> void fuzz_coder(Input &input) {
  WeightCodes codes{};
  for (Index count = between(input, 0, 15); count > 0; --count) {
    codes[between(input, 0, kWeights - 1)] = between(input, 0, kCodesPerUnit);
  }
  Model model{any_grid(input), weights_of(codes), nullptr};
  std::vector<float> prior(between(input, 0, 1) * model.grid.size());
  const int loudness = static_cast<int>(between(input, -12, 60));
  for (std::size_t at = 0; at < prior.size(); ++at) {
    prior[at] = std::ldexp(static_cast<float>(at * at % 7 / 2), loudness);
  }
  model.prior = prior.empty() ? nullptr : prior.data();

  const bool trellis = input.ConsumeBool();
  std::vector<std::string> chunks(model.grid.chunks());
  if (input.ConsumeBool()) {
    // Sound bytes with one changed take the decoder further than made-up ones do.
    const Index place = between(input, 0, 0xffff);
    const Index change = between(input, 1, 255);
    const std::vector<T> levels = any_levels<T>(input, model.grid.size());
    chunks = encode(levels.data(), model, false, 1);
    require(decoded<T>(chunks, model, false) == levels, "levels come back");
    if (std::string &chunk = chunks.back(); !chunk.empty()) {
      char &byte = chunk[place % chunk.size()];
      byte = static_cast<char>(byte ^ change);
    }
  } else {
    chunks.front() = input.ConsumeRandomLengthString();
    chunks.back() += input.ConsumeRemainingBytesAsString();
  }
  const std::optional<std::vector<T>> found = decoded<T>(chunks, model, trellis);
  use_isa("baseline");
  require(decoded<T>(chunks, model, trellis) == found, "all instruction sets agree");
}

template <class T> Leaf<T> any_leaf(Input &input, Index size) {
  if (size > 24 || (size >= 4 && input.ConsumeBool())) {
    return {size, between(input, std::max<Index>(size / 48, 2), size / 2)};
  }
  const Index vectors = between(input, 0, size);
  const std::vector<double> levels = any_levels<double>(input, vectors * size);
  return Leaf<T>(learned_basis({levels.data(), vectors, size}).view());
}

template <class T> void fuzz_leaf(Input &input) {
  const Shape sample{between(input, 2, 150), between(input, 1, 19)};
  const Index count = between(input, 1, 3);
  const Leaf<T> leaf = any_leaf<T>(input, sample[0]);
  std::vector<T> values(count * product(sample));
  const auto original = [](std::size_t at) { return static_cast<T>(at * at % 11) - 5; };
  for (std::size_t at = 0; at < values.size(); ++at) {
    values[at] = original(at);
  }
  const View view = View::contiguous(values.data(), count, sample);
  leaf.apply(view, view, 1, true, 1);
  leaf.apply(view, view, 1, false, 1);
  for (std::size_t at = 0; at < values.size(); ++at) {
    require(std::abs(values[at] - original(at)) < 1e-3, "a leaf is orthonormal");
  }
}

} // namespace

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t *data, std::size_t size) {
  Input input(data, size);
  use_any_isa(input);
  const bool single = input.ConsumeBool();
  if (between(input, 0, 7) == 7) {
    single ? fuzz_leaf<float>(input) : fuzz_leaf<double>(input);
  } else {
    single ? fuzz_coder<float>(input) : fuzz_coder<double>(input);
  }
  return 0;
}
