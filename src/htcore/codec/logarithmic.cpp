#include "htcore/codec/logarithmic.hpp"

#include "htcore/codec/steps.hpp"

namespace htcore::codec {
namespace {

// Limits of the format, within which float64 finds a level's octave exactly.
constexpr Index kMostPerOctave = Index{1} << 32;
constexpr Index kMostEvenLevels = Index{1} << 40;
constexpr int kLeastExponent = -1022;
constexpr int kLargestExponent = 1023;
// Over an octave of levels, the natural logarithm of the value rises at most this fast: sqrt(0.5), and a margin.
constexpr double kSteepest = 0.71;
// Integers and subnormal numbers are kept exactly, up to where rounding takes at most 1 / (2 * this) of the bound.
constexpr double kExactIntegers = 2;
constexpr double kExactSubnormals = 32;

} // namespace

std::optional<LogGrid> LogGrid::within(double rtol, double floor, Type type, double step) {
  const bool whole = is_integer(type);
  const double least_gap = whole ? 1 : spacing(type, 0);
  const double exact_below = (whole ? kExactIntegers : kExactSubnormals) * least_gap / rtol;
  LogGrid grid;
  grid.exponent = std::clamp(std::ilogb(std::max({2 * exact_below, 1.4 * floor, 0x1p-1022})), kLeastExponent, 1020);
  const double start = std::ldexp(1.0, grid.exponent);
  // What rounding to the type can add at `start`. Relative to the value, it adds no more above.
  const double rounding = 0.501 * (whole ? 1 : spacing(type, start));
  const double rest = rtol - ((1 + rtol) * rounding / start);
  // ln(1 + r) is at least 2 r / (2 + r).
  const double per_octave = std::ceil(kSteepest * (2 + rest) / (4 * rest));
  const double gap = std::max(std::min(2 * ((0.999 * rtol * floor) - rounding), step), least_gap);
  // Subnormal float64 numbers get no levels, since their gap has no reciprocal.
  const double even_levels = gap < 0x1p-1022 ? 1 : std::ceil(start / gap);
  if (rest <= 0 || per_octave > kMostPerOctave || even_levels > kMostEvenLevels) {
    return std::nullopt;
  }
  grid.per_octave = static_cast<Index>(per_octave);
  grid.even_levels = std::max<Index>(static_cast<Index>(even_levels), 1);
  return grid;
}

LogGrid LogGrid::read(ByteReader &in) {
  return {in.number(1, kMostPerOctave), in.number(1, kMostEvenLevels),
          static_cast<int>(in.number(0, kLargestExponent - kLeastExponent)) + kLeastExponent};
}

void LogGrid::write(Bytes &out) const {
  put_number(out, per_octave);
  put_number(out, even_levels);
  put_number(out, exponent - kLeastExponent);
}

simd::Compander LogGrid::compander(double step) const {
  const auto count = static_cast<double>(per_octave);
  const auto first = static_cast<double>(even_levels);
  const double start = std::ldexp(1.0, exponent);
  // At a share u of the octave from 2^k, the gap is 2^k (1 + u) / (1.5 count). It reaches `step` here.
  const double knee = std::clamp(1.5 * count * step, start, std::numeric_limits<double>::max());
  const int octave = std::ilogb(knee);
  const double within = std::floor((std::ldexp(knee, -octave) - 1) * count);
  const double share = within * (1 / count);
  return {count,
          first,
          start,
          static_cast<double>(exponent),
          first + (count * (octave - exponent)) + within,
          std::ldexp(1 + (share * (2 + share) * (1.0 / 3)), octave),
          step};
}

} // namespace htcore::codec
