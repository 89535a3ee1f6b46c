#include "htcore/codec/tile_decoder.hpp"

#include "htcore/codec/levels.hpp"
#include "htcore/codec/logarithmic.hpp"
#include "htcore/codec/mask.hpp"
#include "htcore/codec/packed.hpp"
#include "htcore/codec/tile_format.hpp"
#include "htcore/codec/transform.hpp"

namespace htcore::codec {
namespace {

template <class T> class TileDecoder {
public:
  TileDecoder(const Header &header, const Tile &tile, ByteSpan bytes, const std::optional<Array> &reference,
              const std::optional<Array> &whole)
      : header_(header), tile_(tile), reference_(reference), whole_(whole), type_(real_type(header.type)),
        size_(tile.size()), arrangement_(tile.shape), in_(bytes), first_(in_.fixed<std::uint8_t>()), values_(size_) {}

  void run(const std::function<void(const DecodedTile &)> &use) {
    if (has(kHasMask)) {
      mask_ = Mask::read(type_, size_, arrangement_, in_);
      require(header_.masked || !mask_.has_masked(), "a tile has masked values, and its chunk has none");
    }
    DecodedTile decoded{Array::dense(values_.data(), kTypeOf<T>, tile_.shape), {}};
    const auto mode = static_cast<Mode>(first_ & kModeBits);
    // float64 does not hold all integers of 64 bits, so the exact modes leave them as they are.
    if (is_long_integer(type_) && mode < Mode::whole) {
      require(mask_.missing() == nullptr, "exact integers have missing values");
      decoded.values.type = type_;
    }
    read(mode, decoded.values);
    in_.finish();
    if (written_) {
      return;
    }
    mask_.restore(type_, values_.data(), size_);
    Buffer<std::uint8_t> masked;
    if (mask_.has_masked()) {
      masked = mask_.masked(size_);
      decoded.mask = Array::dense(masked.data(), Type::boolean, tile_.shape);
    }
    use(decoded);
  }

private:
  [[nodiscard]] bool has(std::uint8_t flag) const { return (first_ & flag) != 0; }
  void allow(int flags) const {
    require((first_ & ~(kModeBits | kHasMask | flags)) == 0, "a tile has flags that its mode has not");
  }

  void read(Mode mode, const Array &into) {
    if (mode == Mode::raw || mode == Mode::constant) {
      allow(0);
      const Index count = mode == Mode::raw ? size_ : 1;
      copy_values(Array::dense(in_.bytes(count * size_of(type_)).data, type_, {count}),
                  Array::dense(into.data, into.type, {count}));
      std::fill(values_.data() + count, values_.data() + size_, values_[0]);
    } else if (mode == Mode::bits) {
      allow(kHasTable);
      read_bits();
    } else if (mode == Mode::whole || mode == Mode::grid) {
      allow((mode == Mode::grid ? kHasGains : 0) | kHasTable | kHasWideLevels);
      const Scaling scaling = mode == Mode::grid ? Scaling::read(tile_, type_, false, has(kHasGains), in_) : Scaling();
      has(kHasWideLevels) ? read_grid<std::int64_t>(scaling) : read_grid<std::int32_t>(scaling);
    } else if (mode == Mode::logarithmic) {
      allow(kHasGains | kHasTable | kHasWideLevels | kHasSigns);
      has(kHasWideLevels) ? read_logarithmic<std::int64_t>() : read_logarithmic<std::int32_t>();
    } else if (mode == Mode::packed) {
      allow(kHasTable);
      read_packed();
    } else {
      allow(kHasGains);
      read_transform();
    }
  }

  template <class Level> Buffer<Level> levels() {
    return decode_levels<Level>(has(kHasTable), size_, arrangement_, mask_.missing(), in_);
  }

  [[nodiscard]] bool may_write_to(const Array &out) const {
    const auto is_aligned = [](std::uintptr_t bytes) { return bytes % sizeof(T) == 0; };
    return mask_.empty() && out.type == kTypeOf<T> && !out.big_endian &&
           is_aligned(reinterpret_cast<std::uintptr_t>(out.data)) &&
           std::all_of(out.strides.begin(), out.strides.end(), is_aligned);
  }

  // restore(from, count, scale, to) is the kernel for this type of `scaled` values.
  template <class From, class Restore>
  void unscale(const From *scaled, const Scaling &scaling, const Restore &restore) {
    const Index groups = scaling.ranges.size() <= 1 && scaling.gains.empty() ? 1 : tile_.groups();
    if (groups == 1 && whole_ && may_write_to(*whole_)) {
      const simd::Scale scale = scaling.scale(0);
      written_ = each_line(Array::dense(scaled, sizeof(From) == 4 ? Type::f32 : Type::f64, tile_.shape), *whole_,
                           [&](const char *from, char *to, Index count) {
                             restore(reinterpret_cast<const From *>(from), count, scale, reinterpret_cast<T *>(to));
                           });
    }
    for (Index group = 0, count = size_ / groups; !written_ && group < groups; ++group) {
      restore(scaled + (group * count), count, scaling.scale(group), values_.data() + (group * count));
    }
  }

  void read_bits() {
    using Level = BitsOf<T>;
    using Word = std::make_unsigned_t<Level>;
    constexpr int kSignBit = (8 * sizeof(T)) - 1;
    require(!is_integer(type_) || is_long_integer(type_), "short integers are stored as bits");
    const Index zeros = in_.number(0, kSignBit);
    const Buffer<Level> found = levels<Level>();
    const Word is_float = is_integer(type_) ? 0 : ~Word{};
    std::transform(found.data(), found.data() + size_, values_.data(), [&](Level level) {
      const Word negative = static_cast<Word>(level >> kSignBit) & is_float;
      return bits_as<T>(
          // NOLINTNEXTLINE(clang-analyzer-core.BitwiseShift): `number` has checked its range
          static_cast<Word>(((static_cast<Word>(level) ^ negative) << zeros) | (negative & ~(~Word{} >> 1U))));
    });
  }

  void read_packed() {
    const std::vector<PackedRun> runs = read_runs(tile_.groups(), type_, in_);
    const Buffer<std::int32_t> found = levels<std::int32_t>();
    Index first = 0;
    for (const PackedRun &run : runs) {
      const Index count = run.groups * (size_ / tile_.groups());
      std::transform(found.data() + first, found.data() + first + count, values_.data() + first,
                     [packing = run.packing](std::int32_t level) { return unpacked<T>(level, packing); });
      first += count;
    }
  }

  template <class Level> void read_grid(const Scaling &scaling) {
    unscale(levels<Level>().data(), scaling, from_levels<T, Level>);
  }

  template <class Level> void read_logarithmic() {
    const Scaling scaling = Scaling::read(tile_, type_, false, has(kHasGains), in_);
    std::vector<LogGrid> grids(tile_.fields);
    std::generate(grids.begin(), grids.end(), [&] { return LogGrid::read(in_); });
    const Buffer<Level> found = levels<Level>();
    if (has(kHasSigns)) {
      const Buffer<std::int32_t> signs =
          arrangement_.restored(decode_predicted(arrangement_.shape(), mask_.missing(), in_));
      std::transform(found.data(), found.data() + size_, signs.data(), found.data(),
                     [](std::make_unsigned_t<Level> level, std::int32_t sign) {
                       return static_cast<Level>(sign != 0 ? -level : level);
                     });
    }
    const Index group_size = size_ / tile_.groups();
    for (Index group = 0; group < tile_.groups(); ++group) {
      const simd::Scale scale = scaling.scale(group);
      const simd::Compander compander = grids[group % tile_.fields].compander(scale.unit);
      for (Index first = group * group_size, end = first + group_size; first < end; first += kPiece) {
        from_log_levels(found.data() + first, std::min(kPiece, end - first), compander, scale, values_.data() + first);
      }
    }
  }

  void read_transform() {
    const Scaling scaling = Scaling::read(tile_, type_, true, has(kHasGains), in_);
    const auto reference = [&] {
      require(header_.needs_reference, "a tile needs a reference, and its chunk has none");
      static constexpr T kUnknown = std::numeric_limits<T>::quiet_NaN();
      Array unknown = Array::dense(&kUnknown, kTypeOf<T>, tile_.shape);
      std::fill(unknown.strides.begin(), unknown.strides.end(), 0);
      return scaled_reference(reference_.value_or(unknown), tile_, scaling, arrangement_);
    };
    const Buffer<float> floats =
        arrangement_.restored(decode_transform(arrangement_.shape(), header_.leaves, reference, in_));
    unscale(floats.data(), scaling, vectorised<T>().from_floats);
  }

  const Header &header_;
  const Tile &tile_;
  const std::optional<Array> &reference_;
  const std::optional<Array> &whole_;
  bool written_ = false; // to `whole_`
  Type type_;
  Index size_;
  Arrangement arrangement_;
  ByteReader in_;
  std::uint8_t first_;
  Buffer<T> values_;
  Mask mask_;
};

} // namespace

void decode_tile(const Header &header, const Tile &tile, ByteSpan bytes, const std::optional<Array> &reference,
                 const std::optional<Array> &whole, const std::function<void(const DecodedTile &)> &use) {
  if (needs_double(header.type)) {
    TileDecoder<double>(header, tile, bytes, reference, whole).run(use);
  } else {
    TileDecoder<float>(header, tile, bytes, reference, whole).run(use);
  }
}

} // namespace htcore::codec
