// The modes that keep every bit.
#include "htcore/codec/tile_modes.hpp"

#include "htcore/codec/packed.hpp"

namespace htcore::codec {
namespace {

template <class T> void store_values(const TileDraft<T> &draft, Index count, Bytes &out) {
  out.resize(draft.mask_end + (count * size_of(draft.own.type)));
  copy_values(Array::dense(draft.own.values.data(), draft.own.unconverted ? draft.own.type : kTypeOf<T>, {count}),
              Array::dense(out.data() + draft.mask_end, draft.own.type, {count}));
}

// Returns whether the values have a packing.
template <class T> bool write_packed(TileDraft<T> &draft) {
  if (draft.plan.options.packings.empty() || draft.own.type != kTypeOf<T>) {
    return false;
  }
  const T *values = draft.own.values.data();
  Buffer<std::int32_t> levels(draft.own.size);
  const std::vector<PackedRun> runs =
      find_runs(values, draft.own.groups, draft.own.group_size, draft.plan.options.packings, levels.data());
  if (runs.empty()) {
    return false;
  }
  if (std::any_of(values, values + draft.own.size, is_plain_nan<T>)) {
    draft.own.mask.add_equal(values, draft.own.size, std::numeric_limits<T>::quiet_NaN());
    draft.write_mask();
  }
  LevelEncoder<std::int32_t> encoder(std::move(levels), draft.own.size, draft.arrangement, draft.own.mask.missing());
  Bytes &out = draft.begin(Mode::packed, encoder.has_table() ? kHasTable : 0);
  write_runs(runs, draft.own.type, out);
  encoder.write(draft.plan.options.effort, out);
  return true;
}

} // namespace

template <class T> void write_raw(TileDraft<T> &draft) {
  draft.mask_end = draft.result.masked ? draft.mask_end : 1;
  Bytes &out = draft.begin(Mode::raw);
  draft.own.mask.restore(draft.own.type, draft.own.values.data(), draft.own.size);
  store_values(draft, draft.own.size, out);
}

// Floats become integers of the same order. Bits that are 0 in all values are left out.
template <class T> void write_bits(TileDraft<T> &draft) {
  using Level = BitsOf<T>;
  using Word = std::make_unsigned_t<Level>;
  constexpr int kSignBit = (8 * sizeof(T)) - 1;
  const T *values = draft.own.values.data();
  Word used = Word{1} << kSignBit;
  std::for_each(values, values + draft.own.size, [&](T value) { used |= bits_as<Word>(value); });
  const int zeros = __builtin_ctzll(used);
  const Word is_float = is_integer(draft.own.type) ? 0 : ~Word{};
  Buffer<Level> levels(draft.own.size);
  std::transform(values, values + draft.own.size, levels.data(), [&](T value) {
    const Word negative = static_cast<Word>(bits_as<Level>(value) >> kSignBit) & is_float;
    return (static_cast<Level>(bits_as<Word>(value) ^ (negative << kSignBit)) >> zeros) ^ static_cast<Level>(negative);
  });
  LevelEncoder<Level> encoder(std::move(levels), draft.own.size, draft.arrangement, draft.own.mask.missing());
  Bytes &out = draft.begin(Mode::bits, encoder.has_table() ? kHasTable : 0);
  put_number(out, zeros);
  encoder.write(draft.plan.options.effort, out);
}

template <class T> void write_exact(TileDraft<T> &draft) {
  const T *values = draft.own.values.data();
  // The format has no constant tile of long integers with values left out.
  const bool may_be_constant =
      !is_long_integer(draft.own.type) || draft.own.mask.empty() || draft.own.mask.has_masked();
  if (may_be_constant && std::memcmp(values, values + 1, (draft.own.size - 1) * sizeof(T)) == 0) {
    Bytes &out = draft.begin(Mode::constant);
    store_values(draft, 1, out);
  } else if (write_packed(draft)) {
    return;
  } else if (draft.wholeness() != simd::Wholeness::none) {
    std::array<T, 2> pair{};
    vectorised<T>().extremes(values, draft.own.size, pair.data());
    draft.with_grid(Scaling(), Range{pair[0], pair[1]}.peak(),
                    [&](const auto &write, const auto & /*encoder*/) { write(); });
  } else {
    write_bits(draft);
  }
}

template void write_raw(TileDraft<float> &);
template void write_raw(TileDraft<double> &);
template void write_bits(TileDraft<float> &);
template void write_bits(TileDraft<double> &);
template void write_exact(TileDraft<float> &);
template void write_exact(TileDraft<double> &);

} // namespace htcore::codec
