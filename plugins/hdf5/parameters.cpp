#include "parameters.hpp"

#include <algorithm>
#include <cmath>
#include <cstdlib>
#include <stdexcept>
#include <string>

namespace htrise::hdf5 {
namespace {

constexpr unsigned kVersion = 1;
// Where each word is. A bound takes two.
enum Place : std::uint8_t {
  kVersionAt = 0,
  kFlagsAt = 1,
  kMaxErrorAt = 2,
  kPointwiseRtolAt = 4,
  kPointwiseFloorAt = 6,
  kRangeErrorAt = 8,
  kRtolAt = 10,
  kTypeAt = 12,
  kFillAt = 13
};
constexpr unsigned kWholeChunks = 1, kKeepSign = 2, kFast = 4, kSmall = 8;
// Added to the type.
constexpr unsigned kBigEndianBit = 256, kExactBit = 512, kUnknownFillBit = 1024;
constexpr unsigned kMostDigits = 999'999'999;
constexpr int kMostDecimals = 340;
constexpr std::int64_t kMostValues = std::uint64_t{1} << 56U;

void expect(bool condition, const char *fault) {
  if (!condition) {
    throw std::invalid_argument(fault);
  }
}

void check_version(const Words &words) {
  if (words[kVersionAt] != kVersion) {
    throw std::invalid_argument("the filter's first parameter is its version, which is 1 for this htrise, not " +
                                std::to_string(words[kVersionAt]));
  }
}

// Digits and decimals can be typed after nccopy -F and h5repack -f, and are the same in any byte order.
double bound_at(const Words &words, Place place) {
  const unsigned digits = words[place];
  const auto decimals = static_cast<int>(words[place + 1]);
  const double bound = std::strtod((std::to_string(digits) + "e" + std::to_string(-1L * decimals)).c_str(), nullptr);
  expect(digits <= kMostDigits && std::labs(decimals) <= kMostDecimals && (bound > 0 || decimals == 0),
         "a bound is two whole numbers, its digits and its decimals: 5,2 is 0.05, and 0,0 is none");
  return bound;
}

std::size_t fill_words(const Dataset &dataset) { return (dataset.value_size() + 3) / 4; }

} // namespace

std::size_t Dataset::value_size() const {
  constexpr std::array<std::size_t, 14> kSizes{1, 1, 1, 2, 2, 4, 4, 8, 8, 2, 4, 8, 8, 16};
  return kSizes.at(type - HTRISE_BOOL);
}

std::size_t Dataset::chunk_size() const {
  std::size_t size = value_size();
  for (const std::int64_t side : chunk) {
    size *= side;
  }
  return size;
}

htrise_array Dataset::array(void *values) const {
  const auto axes = static_cast<std::int32_t>(chunk.size());
  return {sizeof(htrise_array), values, chunk.data(), nullptr, axes, type, big_endian ? 1 : 0, 0};
}

Words with_dataset(Words given, Dataset dataset) {
  if (given.empty()) {
    given.push_back(kVersion);
  }
  check_version(given);
  expect(given.size() == 1 || given.size() % 2 == 0 || given.size() > kTypeAt,
         "the parameters are 1, the flags, and two whole numbers for each bound: 1,0,5,2 is a max_error of 0.05");
  given.resize(kTypeAt);
  given.push_back(dataset.type + (dataset.big_endian ? kBigEndianBit : 0) + (dataset.exact ? kExactBit : 0) +
                  (dataset.unknown_fill ? kUnknownFillBit : 0));
  given.insert(given.end(), dataset.fill.data(), dataset.fill.data() + fill_words(dataset));
  std::vector<std::int64_t> &chunk = dataset.chunk;
  chunk.erase(std::remove(chunk.begin(), chunk.end(), 1), chunk.end());
  while (given.size() + chunk.size() > kMostWords) {
    chunk[1] *= chunk[0];
    chunk.erase(chunk.begin());
  }
  for (const std::int64_t side : chunk) {
    expect(side <= UINT32_MAX, "a chunk has 2^32 values or more along an axis; choose smaller chunks");
    given.push_back(static_cast<unsigned>(side));
  }
  return given;
}

Dataset dataset_from(const Words &words) {
  expect(words.size() > kFillAt, "the filter's parameters lack the dataset's type; it takes only numbers");
  check_version(words);
  Dataset dataset;
  dataset.type = static_cast<int>(words[kTypeAt] & ~(kBigEndianBit | kExactBit | kUnknownFillBit));
  dataset.big_endian = (words[kTypeAt] & kBigEndianBit) != 0;
  dataset.exact = (words[kTypeAt] & kExactBit) != 0;
  dataset.unknown_fill = (words[kTypeAt] & kUnknownFillBit) != 0;
  expect(dataset.type >= HTRISE_BOOL && dataset.type <= HTRISE_COMPLEX128 &&
             words.size() >= kFillAt + fill_words(dataset),
         "the filter's parameters name no known type");
  std::copy_n(&words[kFillAt], fill_words(dataset), dataset.fill.begin());
  dataset.chunk.assign(words.data() + kFillAt + fill_words(dataset), words.data() + words.size());
  std::int64_t values = 1;
  for (const std::int64_t side : dataset.chunk) {
    expect(side > 0 && side <= kMostValues / values, "the filter's parameters hold an impossible shape");
    values *= side;
  }
  return dataset;
}

htrise_options options_from(const Words &words, const Dataset &dataset) {
  const unsigned flags = words[kFlagsAt];
  expect(flags < kFast + kSmall, "the filter's flags are a sum of 1 (whole chunks), 2 (keep signs), and 4 (fast) or 8 "
                                 "(small)");
  htrise_options options{};
  options.struct_size = sizeof options;
  if (!dataset.exact) {
    options.max_error = bound_at(words, kMaxErrorAt);
    options.pointwise_rtol = bound_at(words, kPointwiseRtolAt);
    options.pointwise_floor = bound_at(words, kPointwiseFloorAt);
    options.range_error = bound_at(words, kRangeErrorAt);
    options.rtol = bound_at(words, kRtolAt);
  }
  options.fill = dataset.fill.data();
  options.unknown_fill = dataset.unknown_fill ? 1 : 0;
  options.keep_sign = (flags & kKeepSign) != 0 ? 1 : 0;
  options.repeatable = (flags & kWholeChunks) != 0 ? 0 : 1;
  options.effort = static_cast<std::int32_t>(flags / kFast);
  expect(options.repeatable == 0 || (options.rtol == 0 && options.range_error == 0),
         "rtol and range_error depend on all of a chunk's values, so errors would add up if it were written in parts; "
         "use max_error or pointwise_rtol, or promise to write whole chunks with whole_chunks=True (flag 1)");
  return options;
}

} // namespace htrise::hdf5
