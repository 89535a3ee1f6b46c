// Fuzzes the decoder of chunks, with their checksums off; fuzz/run builds it. An input is a chunk.
#include "htcore/codec/tile_decoder.hpp"
#include "htcore/codec/unpack.hpp"

#include <cstdio>
#include <cstdlib>
#include <string>

namespace {

using namespace htcore;
using namespace htcore::codec;

// A few sound bytes can describe more values than a fuzzer has time for.
constexpr Index kMostValues = Index{1} << 16;

void expect(bool holds, const char *promise) {
  if (!holds) {
    std::fprintf(stderr, "broken: %s\n", promise);
    std::abort();
  }
}

struct Decoded {
  Bytes values, mask;

  bool operator==(const Decoded &other) const { return values == other.values && mask == other.mask; }
};

// None if the chunk is refused.
std::optional<Decoded> decode(const Chunk &chunk, const Selection &selection, const std::vector<Bytes> &tiles) {
  Shape shape;
  for (const Indices &indices : selection) {
    shape.push_back(indices.count);
  }
  std::vector<Fragment> fragments;
  for (const Bytes &tile : tiles) {
    fragments.push_back(
        {chunk.offset(static_cast<Index>(fragments.size())), {tile.data(), static_cast<Index>(tile.size())}});
  }
  const Header &header = chunk.header();
  Decoded decoded{Bytes(product(shape) * size_of(header.type)), Bytes(product(shape))};
  Array out = Array::dense(decoded.values.data(), header.type, shape);
  out.big_endian = header.big_endian;
  try {
    chunk.decode(selection, fragments, out, Array::dense(decoded.mask.data(), Type::boolean, shape), 1);
  } catch (const ChunkError &) {
    return std::nullopt;
  }
  return decoded;
}

// Each in an allocation of its own, so that ASan sees a read into its neighbour.
std::vector<Bytes> tiles_of(const Chunk &chunk, ByteSpan bytes) {
  std::vector<Bytes> tiles;
  for (Index tile = 0; tile < chunk.header().tiling.count() && chunk.offset(tile + 1) <= bytes.size; ++tile) {
    tiles.emplace_back(bytes.data + chunk.offset(tile), bytes.data + chunk.offset(tile + 1));
  }
  return tiles;
}

// The odd indices of the last axis, which take another way to their places than whole tiles do.
void check_slice(const Chunk &chunk, const std::vector<Bytes> &tiles, const Decoded &whole) {
  Selection selection = chunk.everything();
  if (selection.empty()) {
    return;
  }
  const Index length = selection.back().count;
  const Index item = size_of(chunk.header().type);
  selection.back() = {length / 2, 1, 2};
  Decoded expected;
  for (Index at = 0; at < static_cast<Index>(whole.mask.size()); ++at) {
    if (at % length % 2 == 1) {
      expected.values.insert(expected.values.end(), &whole.values[at * item], whole.values.data() + ((at + 1) * item));
      expected.mask.push_back(whole.mask[at]);
    }
  }
  expect(decode(chunk, selection, tiles) == expected, "a slice is part of the whole");
}

// A mutation that adds or drops bytes seldom mends the table, so the last tile also gets whatever is there.
void decode_rest(const Chunk &chunk, ByteSpan bytes) {
  const Index last = chunk.header().tiling.count() - 1;
  if (last >= 0 && chunk.offset(last) < bytes.size) {
    decode_tile(chunk.header(), chunk.header().tiling[last],
                {bytes.data + chunk.offset(last), bytes.size - chunk.offset(last)}, std::nullopt, std::nullopt,
                [](const DecodedTile & /*decoded*/) {});
  }
}

void fuzz(ByteSpan bytes) {
  static const std::vector<std::string> names = available_isas();
  use_isa(names[bytes.size % names.size()]);
  const Chunk chunk(bytes, false);
  Index values = 1;
  for (const Index size : chunk.header().tiling.shape) {
    values *= std::max<Index>(size, 1);
  }
  if (values > kMostValues || chunk.size() != bytes.size) {
    decode_rest(chunk, bytes);
    return;
  }
  const std::vector<Bytes> tiles = tiles_of(chunk, bytes);
  const std::optional<Decoded> whole = decode(chunk, chunk.everything(), tiles);
  if (whole) {
    check_slice(chunk, tiles, *whole);
  }
  for (const std::string &name : names) {
    if (name != names[bytes.size % names.size()]) {
      use_isa(name);
      expect(decode(chunk, chunk.everything(), tiles) == whole, "all instruction sets agree");
    }
  }
}

} // namespace

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t *data, std::size_t size) {
  try {
    fuzz({data, static_cast<Index>(size)});
  } catch (const ChunkError &) { // the only exception that a bad chunk may cause
  }
  return 0;
}
