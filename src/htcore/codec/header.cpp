#include "htcore/codec/header.hpp"

#include <string>

namespace htcore::codec {
namespace {

constexpr std::array<std::uint8_t, 3> kMagic{'H', 'T', 'C'};
constexpr std::uint8_t kVersion = 1;
constexpr std::uint8_t kBigEndian = 1;
constexpr std::uint8_t kMasked = 2;
constexpr std::uint8_t kSamples = 4;
constexpr std::uint8_t kFields = 8;
constexpr std::uint8_t kReference = 16;
constexpr std::uint8_t kInherited = 32;
constexpr Index kMostValues = Index{1} << 56;

// A section that decoding does not need has a tag below kFirstNeeded, and is skipped by a reader that does not know it.
enum Tag : std::uint8_t { kEnd = 0, kRtol = 1, kFirstList = 2, kFirstNeeded = 64, kLeaves = 64 };
constexpr auto kLists = static_cast<Index>(Bounds::kLists.size());

void read_sections(ByteReader &in, const std::vector<LearnedLeaf> &leaves_before, Header &header) {
  for (Index last = kEnd, tag = 0; (tag = in.number(0, UINT16_MAX)) != kEnd; last = tag) {
    require(tag > last, "its sections are out of order");
    ByteReader section(in.sized());
    if (tag == kRtol) {
      header.bounds.rtol = section.fixed<double>();
      const Index scope = section.number(0, 7);
      header.bounds.per_sample = scope % 2 == 1;
      header.bounds.normalisation = static_cast<Normalisation>(scope / 2);
      section.finish();
    } else if (tag < kFirstList + kLists) {
      while (section.left() > 0) {
        (header.bounds.*Bounds::kLists[tag - kFirstList]).push_back(section.fixed<double>());
      }
    } else if (tag == kLeaves) {
      for (Index room = kMostLeafEntries; section.left() > 0;) {
        header.leaves.push_back(LearnedLeaf::read(section, room, leaves_before));
      }
    } else {
      require(tag < kFirstNeeded, "it has a section that this htrise does not know; upgrade htrise");
    }
  }
}

void write_sections(const Header &header, Bytes &out) {
  Bytes section;
  const auto finish = [&](Index tag) {
    if (!section.empty()) {
      put_number(out, tag);
      put_sized(out, std::exchange(section, {}));
    }
  };
  if (const Bounds &bounds = header.bounds; bounds.rtol != kUnbounded) {
    put_fixed(section, bounds.rtol);
    put_number(section, (bounds.per_sample ? 1 : 0) + (2 * static_cast<int>(bounds.normalisation)));
  }
  finish(kRtol);
  for (Index list = 0; list < kLists; ++list) {
    for (const double number : header.bounds.*Bounds::kLists[list]) {
      put_fixed(section, number);
    }
    finish(kFirstList + list);
  }
  for (const LearnedLeaf &leaf : header.leaves) {
    leaf.write(section);
  }
  finish(kLeaves);
  put_number(out, kEnd);
}

Tiling read_tiling(ByteReader &in, Index flags, bool complex) {
  Tiling tiling{Shape(in.number(0, kMostChunkAxes)), {}, {(flags & kSamples) != 0}, complex};
  require(tiling.axes() > 0 || !tiling.roles.samples, "it has samples but no axis");
  Index values = 1;
  Index in_tile = complex ? 2 : 1;
  for (Index &size : tiling.shape) {
    size = in.number(0, kMostValues / values);
    values *= std::max<Index>(size, 1);
    tiling.tile.push_back(
        in.number(1, std::min(std::max<Index>(size, 1),
                              (tiling.roles.samples ? kMostStreamTileValues : kMostTileValues) / in_tile)));
    in_tile *= tiling.tile.back();
  }
  if ((flags & kFields) != 0) {
    tiling.roles.field_axis = in.number(tiling.roles.samples ? 1 : 0, tiling.axes() - 1);
  }
  return tiling;
}

bool inherits(const Header &header) {
  return std::any_of(header.leaves.begin(), header.leaves.end(), std::mem_fn(&LearnedLeaf::is_inherited));
}

ByteReader after_version(ByteSpan bytes) {
  require(bytes.size > 3 && std::equal(kMagic.begin(), kMagic.end(), bytes.data), "it does not start as a chunk does");
  if (bytes.data[3] != kVersion) {
    throw ChunkError("it has version " + std::to_string(bytes.data[3]) + ", and this htrise reads 1; upgrade htrise");
  }
  return ByteReader({bytes.data + 4, bytes.size - 4});
}

} // namespace

Index Header::size_from(ByteSpan prefix) {
  ByteReader in = after_version(prefix);
  const Index size = in.number(0, kMostValues);
  return prefix.size - in.left() + size + 4;
}

bool Header::has_dictionary(ByteSpan bytes) {
  ByteReader in = after_version(bytes);
  in.wide_number(); // the size
  in.wide_number(); // the type
  return (in.wide_number() & (kReference | kInherited)) != 0;
}

Header Header::read(ByteSpan bytes, bool verify, const std::vector<LearnedLeaf> &leaves_before) {
  ByteReader whole = after_version(bytes);
  ByteReader in(whole.bytes(whole.number(0, kMostValues)));
  const Index checked = bytes.size - whole.left();
  const auto checksum = whole.fixed<std::uint32_t>();
  require(!verify || checksum == vectorised().crc32c(bytes.data, checked), "its header fails its checksum");

  Header header;
  header.type = static_cast<Type>(in.number(0, kTypes - 1));
  const Index flags = in.number(0, kBigEndian | kMasked | kSamples | kFields | kReference | kInherited);
  header.big_endian = (flags & kBigEndian) != 0;
  header.masked = (flags & kMasked) != 0;
  header.needs_reference = (flags & kReference) != 0;
  require(!header.needs_reference || !is_integer(header.type), "integers have a reference");
  header.tiling = read_tiling(in, flags, is_complex(header.type));
  read_sections(in, leaves_before, header);
  require(inherits(header) == ((flags & kInherited) != 0), "its flags do not tell of its leaves");
  require(header.tiling.count() <= in.left() / 5, "its table of tiles is too short");
  header.tiles.resize(header.tiling.count());
  for (TileEntry &tile : header.tiles) {
    tile = {in.number(1, 64 * kMostStreamTileValues), in.fixed<std::uint32_t>()};
  }
  in.finish();
  return header;
}

Bytes Header::bytes() const {
  Bytes fields;
  const Roles &roles = tiling.roles;
  put_number(fields, static_cast<int>(type));
  put_number(fields, (big_endian ? kBigEndian : 0) | (masked ? kMasked : 0) | (roles.samples ? kSamples : 0) |
                         (roles.field_axis >= 0 ? kFields : 0) | (needs_reference ? kReference : 0) |
                         (inherits(*this) ? kInherited : 0));
  put_number(fields, tiling.axes());
  for (Index axis = 0; axis < tiling.axes(); ++axis) {
    put_number(fields, tiling.shape[axis]);
    put_number(fields, tiling.tile[axis]);
  }
  if (roles.field_axis >= 0) {
    put_number(fields, roles.field_axis);
  }
  write_sections(*this, fields);
  for (const TileEntry &tile : tiles) {
    put_number(fields, tile.size);
    put_fixed(fields, tile.checksum);
  }
  Bytes out{kMagic[0], kMagic[1], kMagic[2], kVersion};
  put_sized(out, fields);
  put_fixed(out, vectorised().crc32c(out.data(), static_cast<Index>(out.size())));
  return out;
}

} // namespace htcore::codec
