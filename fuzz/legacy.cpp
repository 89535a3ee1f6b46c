// Fuzzes the entropy decoder and the leaves of old files; fuzz/run builds it, and starts from seeds/*.levels.
//
// An input is a byte for the instruction set, a byte of flags, and then what the flags ask for. For the decoder that is
// a byte for each size and period of the grid, one for the prior's scale, one for each weight, and the coded levels.
#include "htcore/legacy/learned_leaf.hpp"
#include "htcore/legacy/levels.hpp"
#include "htcore/legacy/range_decoder.hpp"

#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <optional>

namespace {

using namespace htcore;
using namespace htcore::legacy;

enum Flags : std::uint8_t { kSingle = 1, kTrellis = 2, kPrior = 4, kLeaf = 8 };

void require(bool holds, const char *promise) {
  if (!holds) {
    std::fprintf(stderr, "broken: %s\n", promise);
    std::abort();
  }
}

struct Input {
  std::string_view rest;

  // From one byte, or `least` if there is none.
  Index between(Index least, Index most) {
    if (rest.empty()) {
      return least;
    }
    const auto byte = static_cast<std::uint8_t>(rest.front());
    rest.remove_prefix(1);
    return least + (byte % (most - least + 1));
  }
};

Grid any_grid(Input &input) {
  std::array<Index, kOuter + 1> shape{};
  std::array<Index, kOuter + 1> periods{};
  for (int axis = 0; axis <= kOuter; ++axis) {
    shape[axis] = input.between(1, axis == kOuter ? 80 : 3 + (2 * axis));
  }
  for (int axis = 0; axis <= kOuter; ++axis) {
    periods[axis] = input.between(1, std::max<Index>(shape[axis], 2));
  }
  return {shape, periods, {}};
}

template <class T> std::optional<std::vector<T>> decoded(std::string_view bytes, const Model &model, bool trellis) {
  std::vector<T> levels(model.grid.size(), NAN);
  try {
    decode({bytes}, model, trellis, levels.data(), 1);
  } catch (const Damaged &) {
    return std::nullopt;
  }
  require(std::all_of(levels.begin(), levels.end(), [](T level) { return level - std::trunc(level) == 0; }),
          "levels are whole numbers");
  return levels;
}

template <class T> void fuzz_decoder(Input &input, Index flags) {
  const Grid grid = any_grid(input);
  const int exponent = static_cast<int>(input.between(-12, 60));
  std::vector<float> prior((flags & kPrior) != 0 ? grid.size() : 0);
  for (std::size_t at = 0; at < prior.size(); ++at) {
    prior[at] = std::ldexp(static_cast<float>(at * at % 7 / 2), exponent);
  }
  WeightCodes codes{};
  for (std::uint8_t &code : codes) {
    code = input.between(0, kCodesPerUnit);
  }
  const Model model{grid, weights_of(codes), prior.empty() ? nullptr : prior.data()};
  const bool trellis = (flags & kTrellis) != 0;
  const std::optional<std::vector<T>> found = decoded<T>(input.rest, model, trellis);
  use_isa("baseline");
  require(decoded<T>(input.rest, model, trellis) == found, "all instruction sets agree");
}

template <class T> Leaf<T> any_leaf(Input &input, Index size) {
  if (size > 24) {
    return {size, input.between(std::max<Index>(size / 48, 2), size / 2)};
  }
  const Index vectors = input.between(0, size);
  std::vector<double> levels(vectors * size); // whole numbers under 2^52
  for (Index at = 0; at < vectors * size && !input.rest.empty(); ++at) {
    const auto leading = static_cast<double>(input.between(-127, 127));
    levels[at] = std::ldexp(leading, static_cast<int>(input.between(0, 45)));
  }
  return Leaf<T>(learned_basis({levels.data(), vectors, size}).view());
}

template <class T> void fuzz_leaf(Input &input) {
  const Shape sample{input.between(2, 150), input.between(1, 19)};
  const Index count = input.between(1, 3);
  const Leaf<T> leaf = any_leaf<T>(input, sample[0]);
  std::vector<T> values(count * product(sample));
  double before = 0;
  for (std::size_t at = 0; at < values.size(); ++at) {
    values[at] = static_cast<T>(at * at % 11) - 5;
    before += values[at] * values[at];
  }
  const View view = View::contiguous(values.data(), count, sample);
  leaf.inverse(view, view, 1, 1);
  double after = 0;
  for (const T value : values) {
    after += value * value;
  }
  require(std::abs(after - before) < 1e-3 * before, "a leaf keeps the norm");
}

} // namespace

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t *data, std::size_t size) {
  static const std::vector<std::string> isas = available_isas();
  Input input{{reinterpret_cast<const char *>(data), size}};
  use_isa(isas[input.between(0, static_cast<Index>(isas.size()) - 1)]);
  const Index flags = input.between(0, 15);
  const bool single = (flags & kSingle) != 0;
  if ((flags & kLeaf) != 0) {
    single ? fuzz_leaf<float>(input) : fuzz_leaf<double>(input);
  } else {
    single ? fuzz_decoder<float>(input, flags) : fuzz_decoder<double>(input, flags);
  }
  return 0;
}
