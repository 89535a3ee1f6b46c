#include "htcore/legacy/levels.hpp"

#include "htcore/legacy/probabilities.hpp"
#include "htcore/support/pool.hpp"

#include <memory>
#include <string>
#include <tuple>
#include <utility>

namespace htcore::legacy {
namespace {

// No level takes more bytes than this on either side of a string, flags included.
constexpr Index kMostBytes = 16;
constexpr std::size_t kSizeBytes = 4;
// The trellis returns to the same states after this many rows of zeros.
constexpr int kCycle = 7;
// A row or group whose magnitudes are expected to sum to less has a flag, which says whether any level is not 0.
constexpr float kFlaggedBelow = 0.75F;

__attribute__((always_inline)) inline bool is_rare(bool holds) { return __builtin_expect(holds ? 1 : 0, 0) != 0; }

// The factor on a guess once a flag has said that the remaining levels, with this expected sum, are not all 0.
float boost(float rest) { return (1 / (rest + simd::kLeastGuess)) + 0.5F; }

// An index past the symbols, in an Exp-Golomb code. The coder is passed by value, so the caller's stays in registers.
__attribute__((noinline)) std::pair<RangeDecoder, std::uint64_t> read_long_word(RangeDecoder coder, int symbol,
                                                                                int shift) {
  std::uint64_t base = static_cast<std::uint64_t>(symbol) << shift;
  int bits = shift;
  if (symbol == kEscape) {
    for (bits += 2; bits < 56 && coder.plain(1) != 0; ++bits) {
      base += std::uint64_t{1} << bits;
    }
  }
  const int low = std::min(bits, kMostPlainBits);
  const std::uint64_t lower = coder.plain(low);
  const std::uint64_t index = base + lower + (coder.plain(bits - low) << low);
  const std::uint64_t sign = coder.plain(index != 0 ? 1 : 0);
  return {coder, (index << 1) | sign};
}

// A symbol stands for an index's leading bits. The other `shift` follow, and then the sign unless the index is zero.
__attribute__((always_inline)) inline std::uint64_t read_word(RangeDecoder &coder, int symbol, int shift) {
  if (is_rare(symbol == kEscape || shift >= kMostPlainBits - 1)) {
    std::uint64_t word = 0;
    std::tie(coder, word) = read_long_word(coder, symbol, shift);
    return word;
  }
  const std::uint64_t bits = coder.peek();
  const std::uint64_t index =
      (static_cast<std::uint64_t>(symbol) << shift) | (bits & ((std::uint64_t{1} << shift) - 1));
  const std::uint64_t nonzero = index != 0 ? 1 : 0;
  coder.skip(shift + nonzero);
  return (index << 1) | ((bits >> shift) & nonzero);
}

// Whether the guesses take nothing from within their rows. Such a chunk starts with the bytes of a second coder.
bool is_paired(const Model &model) {
  return std::all_of(model.weights.end() - kInRow, model.weights.end(), [](float weight) { return weight == 0; });
}

// A copy with zeros on both sides, since a damaged row is read past the ends before it is checked.
class Padded {
public:
  Padded(std::string_view bytes, Index margin) : text_((2 * margin) + bytes.size(), '\0'), margin_(margin) {
    bytes.copy(text_.data() + margin, bytes.size());
  }
  [[nodiscard]] std::string_view part(std::size_t from, std::size_t size) const {
    return {text_.data() + margin_ + from, size};
  }

private:
  std::string text_;
  Index margin_;
};

// Follows "A row" in docs/format-coder.md.
template <class T> class ChunkDecoder {
public:
  using Word = simd::Word<T>;

  ChunkDecoder(RangeDecoder main, RangeDecoder second, const Model &model, const Chunk &chunk, bool trellis)
      : main_(main), second_(second), kernels_(level_kernels<T>()), context_(model, chunk), chunk_(chunk),
        trellis_(trellis), pitch_(round_up(chunk.length, kGroup)),
        statistics_(std::make_unique<Statistics>(initial_statistics())), words_(pitch_), zeros_(pitch_),
        states_(pitch_), choices_(pitch_) {}

  void run(T *levels) {
    chunk_.each_row([&](Place place, Index offset) {
      context_.begin(place, offset);
      const bool any = read_row();
      main_.check(false);
      second_.check(false);
      if (any) {
        const std::int32_t *const states = trellis_ ? states_.data() : nullptr;
        kernels_.to_levels(words_.data(), chunk_.length, states, levels + offset, context_.magnitudes());
      } else {
        std::fill_n(levels + offset, chunk_.length, T{0});
      }
      context_.end(!any);
      if (any && trellis_) {
        kernels_.advance_trellis(words_.data(), pitch_, states_.data());
      }
      rows_behind_ = any || !trellis_ ? 0 : (rows_behind_ + 1) % kCycle;
    });
    main_.check(true);
    second_.check(true);
  }

private:
  bool read_flag(std::array<Flag, kFlagClasses> &flags, float expected) {
    return flags[std::min(class_of(expected), kFlagClasses - 1)].decode(main_);
  }

  // False if the row is flagged as empty.
  bool read_row() {
    float rest = context_.expected_sum();
    // The row's flag has promised a level that is not 0, and none has come yet.
    bool awaits_nonzero = rest >= 0 && rest < kFlaggedBelow;
    if (awaits_nonzero && !read_flag(statistics_->rows, rest)) {
      return false;
    }
    for (; rows_behind_ > 0; --rows_behind_) {
      kernels_.advance_trellis(zeros_.data(), pitch_, states_.data());
    }
    const float *const guesses = context_.guesses();
    const float share = context_.outer_share();
    if (share == 1) {
      kernel_table().legacy->classify(guesses, states_.data(), pitch_, choices_.data());
    }
    if (share == 1 && rest >= static_cast<float>(chunk_.length)) { // so full a row has no flags
      read_alternating(0, chunk_.length);
      return true;
    }
    InRow in_row(context_, guesses);
    const float to_whole = share > 0 ? 1 / share : 0;
    const float recent_weight = share > 0 ? 4 * (1 - share) : 8;
    Index done = 0; // the groups from here on wait, so that they are read in one loop
    for (Index first = 0; first < chunk_.length; first += kGroup) {
      const float outer = group_sum(guesses + first) * to_whole;
      const float expected = share == 1 ? outer : outer + (in_row.recent() * recent_weight);
      const float odds = awaits_nonzero ? expected * boost(std::max(rest, expected)) : expected;
      const Index end = std::min(first + kGroup, chunk_.length);
      rest -= outer;
      if (expected < kFlaggedBelow) {
        read_run(guesses, in_row, done, first);
        if (!read_flag(statistics_->groups[awaits_nonzero ? 1 : 0], odds)) {
          skip_group(in_row, first);
          done = end;
          continue;
        }
        done = read_until_nonzero(guesses, in_row, first, end, outer);
      }
      awaits_nonzero = false;
      if (share != 1) {
        read_run(guesses, in_row, std::exchange(done, end), end);
      }
    }
    read_run(guesses, in_row, done, chunk_.length);
    return true;
  }

  void skip_group(InRow &in_row, Index first) {
    std::fill_n(words_.data() + first, kGroup, Word{0});
    std::fill_n(context_.magnitudes() + first, kGroup, 0.0F);
    in_row.skip_group();
  }

  // Reads the word of one column, and returns its magnitude.
  __attribute__((always_inline)) float read_guessed(RangeDecoder &coder, Tables &tables, float guess, Index at) {
    const int found = class_of(guess);
    const int odd = states_[at] & 1;
    const int symbol = tables[(odd * simd::kTables) + table_of(found)].decode(coder);
    const auto word = static_cast<Word>(read_word(coder, symbol, shift_of(found)));
    words_[at] = word;
    const auto halves = static_cast<std::int64_t>((word >> 1 << 1) - (word != 0 ? odd : 0)) & INT64_MAX;
    return context_.magnitudes()[at] = 0.5F * static_cast<float>(halves);
  }

  // Reads a flagged group up to its first level that is not 0. Returns the column after that.
  Index read_until_nonzero(const float *guesses, InRow &in_row, Index at, Index end, float rest) {
    const float to_whole = context_.outer_share() > 0 ? 1 / context_.outer_share() : 0;
    RangeDecoder coder = main_;
    for (float magnitude = 0; at < end && magnitude == 0; ++at) {
      float guess = guesses[at] + simd::kLeastGuess;
      if (context_.outer_share() != 1) {
        guess = in_row.guess(guess, context_.in_row(), context_.magnitudes(), at);
      }
      const float all = std::max(rest + (simd::kLeastGuess * static_cast<float>(end - at)), guess);
      rest -= guesses[at] * to_whole;
      magnitude = read_guessed(coder, statistics_->until_nonzero, guess * boost(all), at);
      in_row.push(magnitude);
    }
    main_ = coder;
    return at;
  }

  void read_run(const float *guesses, InRow &in_row, Index at, Index end) {
    if (at < end) {
      context_.outer_share() == 1 ? read_alternating(at, end) : read_serially(guesses, in_row, at, end);
    }
  }

  // With no weights within the row, all tables are known ahead. The columns then alternate between two range coders,
  // so that the CPU works on two symbols at once.
  __attribute__((noinline)) void read_alternating(Index at, Index end) {
    if (at % 2 != 0) {
      read_column(main_, second_, at++);
    }
    RangeDecoder main = main_;
    RangeDecoder second = second_;
    for (; at + 1 < end; at += 2) {
      read_column(main, main, at);
      read_column(main, second, at + 1);
    }
    if (at < end) {
      read_column(main, main, at);
    }
    main_ = main;
    second_ = second;
  }

  // The symbol comes from `own`, and the plain bits always from the main coder.
  __attribute__((always_inline)) void read_column(RangeDecoder &main, RangeDecoder &own, Index at) {
    const auto choice = static_cast<std::uint32_t>(choices_[at]);
    const int symbol = statistics_->magnitudes[choice >> 8].decode(own);
    words_[at] = static_cast<Word>(read_word(main, symbol, static_cast<int>(choice & 63)));
  }

  __attribute__((noinline)) void read_serially(const float *guesses, InRow &shared, Index at, Index end) {
    RangeDecoder coder = main_;
    InRow in_row = shared;
    const InRowWeights weights = context_.in_row();
    const float *const magnitudes = context_.magnitudes();
    for (; at < end; ++at) {
      in_row.push(read_guessed(coder, statistics_->magnitudes, in_row.guess(guesses[at], weights, magnitudes, at), at));
    }
    shared = in_row;
    main_ = coder;
  }

  RangeDecoder main_;
  RangeDecoder second_;
  const simd::LevelKernels<T> &kernels_;
  Context context_;
  const Chunk &chunk_;
  bool trellis_;
  Index pitch_;
  std::unique_ptr<Statistics> statistics_;
  std::vector<Word> words_;
  std::vector<Word> zeros_;
  std::vector<std::int32_t> states_;  // of the trellis, for each column
  std::vector<std::int32_t> choices_; // from the kernel `classify`
  int rows_behind_ = 0;               // empty rows by which the states have yet to advance
};

} // namespace

template <class T>
void decode(const std::vector<std::string_view> &chunks, const Model &model, bool trellis, T *levels, int threads) {
  if (static_cast<Index>(chunks.size()) != model.grid.chunks()) {
    throw std::invalid_argument("expected one string of bytes for each chunk");
  }
  parallel_for(model.grid.chunks(), threads, [&](Index number) {
    const Chunk chunk = model.grid.chunk(number);
    const std::string_view bytes = chunks[number];
    const Padded padded(bytes, kMostBytes * (chunk.length + 2));
    const bool paired = is_paired(model);
    std::size_t second_size = 0;
    for (std::size_t byte = 0; paired && byte < kSizeBytes; ++byte) {
      second_size |= std::size_t{static_cast<std::uint8_t>(padded.part(byte, 1)[0])} << (8 * byte);
    }
    const std::size_t main_start = paired ? kSizeBytes + second_size : 0;
    if (main_start > bytes.size()) {
      throw Damaged("coded levels are shorter than they say");
    }
    const RangeDecoder main(padded.part(main_start, bytes.size() - main_start));
    const RangeDecoder second(paired ? padded.part(kSizeBytes, second_size) : padded.part(0, 1));
    ChunkDecoder<T>(main, second, model, chunk, trellis).run(levels);
  });
}

template void decode(const std::vector<std::string_view> &, const Model &, bool, float *, int);
template void decode(const std::vector<std::string_view> &, const Model &, bool, double *, int);

} // namespace htcore::legacy
