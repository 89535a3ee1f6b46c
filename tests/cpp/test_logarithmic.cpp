#include "check.hpp"
#include "htcore/codec/logarithmic.hpp"

namespace tests {
namespace {

// Whether values of all sizes come back within both bounds.
bool keeps(double rtol, double floor, double step) {
  Random random;
  const auto values = generated<float>(kPiece, [&](Index at) {
    return at == 0 ? 0 : std::ldexp(random.uniform() - 0.5, static_cast<int>(random.between(-150, step < 1 ? 4 : 127)));
  });
  const simd::Compander compander = LogGrid::within(rtol, floor, Type::f32, step).value().compander(step);
  const Buffer<std::int32_t> levels(kPiece);
  const Buffer<float> decoded(kPiece);
  to_log_levels(values.data(), kPiece, compander, levels.data());
  from_log_levels(levels.data(), kPiece, compander, {1, 0, -3e38, 3e38}, decoded.data());
  return std::equal(values.begin(), values.end(), decoded.data(), [&](double given, double found) {
    return std::abs(found - given) <= std::min(rtol * std::max(std::abs(given), floor), 0.501 * step);
  });
}

TEST(a_logarithmic_grid_keeps_its_bounds) {
  for (const double rtol : {0.9, 0.01, 1e-5}) {
    CHECK(keeps(rtol, 0, 1e300));
    CHECK(keeps(rtol, 3e-7, 1e300));
    CHECK(keeps(rtol, 0, 0.01));
  }
}

TEST(it_has_nearly_as_few_levels_as_a_true_logarithm) {
  const Index levels = LogGrid::within(0.001, 0, Type::f64, 1e300).value().per_octave;
  CHECK(static_cast<double>(levels) < 1.03 * std::log(2.0) / std::log(1.001 / 0.999));
  CHECK(!LogGrid::within(1e-8, 0, Type::f32, 1e300));
}

TEST(a_grid_comes_back_and_a_bad_one_is_refused) {
  Bytes bytes;
  LogGrid{36, 4096, -137}.write(bytes);
  ByteReader in(span_of(bytes));
  const LogGrid found = LogGrid::read(in);
  CHECK(found.per_octave == 36 && found.even_levels == 4096 && found.exponent == -137);
  bytes[0] = 0;
  ByteReader again(span_of(bytes));
  CHECK_REFUSES(LogGrid::read(again));
}

} // namespace
} // namespace tests
