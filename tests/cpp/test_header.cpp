#include "check.hpp"
#include "htcore/codec/header.hpp"

namespace tests {
namespace {

Header example() {
  Header header;
  header.type = Type::f32;
  header.big_endian = header.masked = true;
  header.tiling.shape = {3, 2, 1000};
  header.tiling.tile = {2, 2, 600};
  header.tiling.roles = {true, 1};
  header.bounds.rtol = 0.01;
  header.bounds.per_sample = true;
  header.bounds.normalisation = Normalisation::zscore;
  header.bounds.max_error = {0.5, 2};
  header.leaves = {LearnedLeaf(), LearnedLeaf(2, {{3, 4}})};
  header.tiles = {{1, 11}, {200, 0xFFFFFFFF}, {70000, 0}, {5, 44}};
  return header;
}

TEST(every_field_comes_back) {
  const Header given = example();
  const Bytes bytes = given.bytes();
  CHECK(Header::size_from({bytes.data(), Header::kPrefix}) == size_in(bytes));
  const Header found = Header::read(span_of(bytes), true);
  CHECK(found.type == Type::f32 && found.big_endian && found.masked);
  CHECK(found.tiling.shape == given.tiling.shape && found.tiling.tile == given.tiling.tile);
  CHECK(found.tiling.roles.samples && found.tiling.roles.field_axis == 1);
  CHECK(found.bounds.rtol == 0.01 && found.bounds.per_sample && found.bounds.normalisation == Normalisation::zscore);
  CHECK(found.bounds.max_error == given.bounds.max_error);
  CHECK(found.leaves.size() == 2 && found.leaves[0].size() == 0 && found.leaves[1].size() == 2);
  CHECK(found.tiles.size() == 4 && found.tiles[2].size == 70000 && found.tiles[1].checksum == 0xFFFFFFFF);
  CHECK(found.bytes() == bytes);
}

TEST(every_cut_and_every_flipped_bit_is_refused) {
  const Bytes bytes = example().bytes();
  for (Index size = 0; size < size_in(bytes); ++size) {
    CHECK_REFUSES(Header::read({bytes.data(), size}, true));
  }
  for (Index bit = 0; bit < 8 * size_in(bytes); ++bit) {
    Bytes changed = bytes;
    changed[bit / 8] ^= 1U << (bit % 8);
    CHECK_REFUSES(Header::read(span_of(changed), true));
  }
}

TEST(nonsense_is_refused_though_its_checksum_is_right) {
  const auto is_refused = [](void (*change)(Header &)) {
    Header header = example();
    change(header);
    return refuses([&] { Header::read(span_of(header.bytes()), true); });
  };
  CHECK(is_refused([](Header &header) { header.tiles.pop_back(); }));
  CHECK(is_refused([](Header &header) { header.tiles.push_back({1, 1}); }));
  CHECK(is_refused([](Header &header) { header.tiles[0].size = 0; }));
  CHECK(is_refused([](Header &header) { header.tiling.tile[2] = 0; }));
  CHECK(is_refused([](Header &header) { header.tiling.shape[2] = Index{1} << 60; }));
  CHECK(is_refused([](Header &header) { header.tiling.roles.field_axis = 0; }));
  CHECK(is_refused([](Header &header) { header.type = static_cast<Type>(kTypes); }));
}

TEST(the_checksum_is_crc32c) {
  const Bytes digits{'1', '2', '3', '4', '5', '6', '7', '8', '9'};
  CHECK(vectorised().crc32c(digits.data(), 9) == 0xE3069283);
}

} // namespace
} // namespace tests
