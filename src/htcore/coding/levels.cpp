#include "htcore/coding/levels.hpp"

#include "htcore/coding/symbols.hpp"
#include "htcore/support/pool.hpp"

#include <functional>
#include <memory>
#include <numeric>
#include <tuple>

namespace htcore::coding {
namespace {

// No level takes more bytes than this on either side of a string, flags included.
constexpr Index kMostBytes = 16;
constexpr std::size_t kSizeBytes = 4;
// Rows of zeros bring the trellis back to where it was after this many.
constexpr int kCycle = 7;
// A row or group whose magnitudes are expected to sum to less first says whether it has any.
constexpr float kFlaggedBelow = 0.75F;

__attribute__((always_inline)) inline bool is_rare(bool holds) { return __builtin_expect(holds ? 1 : 0, 0) != 0; }

// How much likelier a level is, once it is known that what is left, with this expected sum, holds one.
float boost(float rest) { return (1 / (rest + simd::kLeastGuess)) + 0.5F; }

// What lies beyond the symbols, as an Exp-Golomb code. Returns the coder, so that the caller's stays in registers.
template <class Coder>
__attribute__((noinline)) std::pair<Coder, std::uint64_t> code_long(Coder coder, std::uint64_t word, int symbol,
                                                                    int shift) {
  std::uint64_t base = static_cast<std::uint64_t>(symbol) << shift;
  const std::uint64_t index = word >> 1;
  int bits = shift;
  if (symbol == kEscape) {
    for (bits += 2; bits < 56 && coder.plain((index - base) >> bits != 0 ? 1 : 0, 1) != 0; ++bits) {
      base += std::uint64_t{1} << bits;
    }
  }
  const int low = std::min(bits, kMostPlainBits);
  const std::uint64_t lower = coder.plain((index - base) & ((std::uint64_t{1} << low) - 1), low);
  const std::uint64_t found = base + lower + (coder.plain((index - base) >> low, bits - low) << low);
  const std::uint64_t sign = coder.plain(word & 1, found != 0 ? 1 : 0);
  return {coder, (found << 1) | sign};
}

// A symbol stands for an index's leading bits. The rest follow, and the sign unless the index is zero.
template <class Coder>
__attribute__((always_inline)) inline std::uint64_t code_rest(Coder &coder, int symbol, int shift, std::uint64_t word) {
  if (is_rare(symbol == kEscape || shift >= kMostPlainBits - 1)) {
    std::tie(coder, word) = code_long(coder, word, symbol, shift);
    return word;
  }
  const std::uint64_t mask = (std::uint64_t{1} << shift) - 1;
  if constexpr (Coder::kReads) {
    const std::uint64_t bits = coder.peek();
    const std::uint64_t index = (static_cast<std::uint64_t>(symbol) << shift) | (bits & mask);
    const std::uint64_t nonzero = index != 0 ? 1 : 0;
    coder.skip(shift + nonzero);
    return (index << 1) | ((bits >> shift) & nonzero);
  } else {
    coder.plain(((word >> 1) & mask) | ((word & 1) << shift), shift + (word != 0 ? 1 : 0));
    return word;
  }
}

template <class Coder>
__attribute__((always_inline)) inline std::uint64_t code_word(Coder &coder, Distribution &table, int shift,
                                                              std::uint64_t word) {
  const int symbol = table.code(coder, static_cast<int>(std::min<std::uint64_t>(word >> 1 >> shift, kEscape)));
  return code_rest(coder, symbol, shift, word);
}

// Whether the guesses take nothing from within their rows. Such a chunk starts with the bytes of a second coder.
bool is_paired(const Model &model) {
  return std::all_of(model.weights.end() - kInRow, model.weights.end(), [](float weight) { return weight == 0; });
}

// A copy with room on both sides for a decoder to stray into.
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

// One walk serves both directions: each call on the coder takes what the writer knows, and returns it.
template <class Coder, class T> class Walk {
public:
  using Level = std::conditional_t<Coder::kReads, T, const T>;
  using Word = simd::Word<T>;

  Walk(Coder &coder, Coder &twin, const Model &model, const Chunk &chunk, bool trellis)
      : coder_(coder), twin_(twin), kernels_(level_kernels<T>()), context_(model, chunk), chunk_(chunk),
        trellis_(trellis), pitch_(round_up(chunk.length, kGroup)),
        statistics_(std::make_unique<Statistics>(initial_statistics())), words_(pitch_), zeros_(pitch_),
        states_(pitch_), choices_(pitch_), places_(Coder::kReads ? 0 : pitch_), plain_(places_.size()) {}

  void run(Level *levels) {
    chunk_.each_row([&](Place place, Index offset) {
      context_.begin(place, offset);
      if constexpr (!Coder::kReads) {
        coder_.reserve((chunk_.length + 2) * kMostBytes / 4);
        twin_.reserve(chunk_.length + 2);
        kernels_.split(levels + offset, chunk_.length, trellis_, words_.data(), context_.magnitudes());
      }
      const bool any = code_row();
      if constexpr (Coder::kReads) {
        coder_.check(false);
        twin_.check(false);
        if (any) {
          const std::int32_t *const states = trellis_ ? states_.data() : nullptr;
          kernels_.join(words_.data(), chunk_.length, states, levels + offset, context_.magnitudes());
        } else {
          std::fill_n(levels + offset, chunk_.length, T{0});
        }
      }
      context_.end(!any);
      if (any && trellis_) {
        kernels_.follow(words_.data(), pitch_, states_.data());
      }
      rows_behind_ = any || !trellis_ ? 0 : (rows_behind_ + 1) % kCycle;
    });
  }

private:
  bool code_flag(std::array<Flag, kFlagClasses> &flags, float expected, Index first, Index count) {
    const Word *const words = words_.data() + first;
    const Word any = Coder::kReads ? 0 : std::accumulate(words, words + count, Word{0}, std::bit_or<>());
    return flags[std::min(class_of(expected), kFlagClasses - 1)].code(coder_, any != 0);
  }

  // False if the row is flagged as empty.
  bool code_row() {
    float rest = context_.expected_sum();
    bool owed = rest >= 0 && rest < kFlaggedBelow;
    if (owed && !code_flag(statistics_->rows, rest, 0, pitch_)) {
      return false;
    }
    for (; rows_behind_ > 0; --rows_behind_) {
      kernels_.follow(zeros_.data(), pitch_, states_.data());
    }
    const float *const guesses = context_.guesses();
    const float share = context_.outer_share();
    if (share == 1) {
      kernel_table().coding->classify(guesses, states_.data(), pitch_, choices_.data());
      if constexpr (!Coder::kReads) {
        kernels_.symbolise(words_.data(), choices_.data(), pitch_, places_.data(), plain_.data());
      }
    }
    if (share == 1 && rest >= static_cast<float>(chunk_.length)) { // too full for flags to pay
      code_ahead(0, chunk_.length);
      return true;
    }
    InRow in_row(context_, guesses);
    const float to_whole = share > 0 ? 1 / share : 0;
    const float recent_weight = share > 0 ? 4 * (1 - share) : 8;
    Index done = 0; // the groups from here on wait, so that they are coded in one loop
    for (Index first = 0; first < chunk_.length; first += kGroup) {
      const float outer = group_sum(guesses + first) * to_whole;
      const float expected = share == 1 ? outer : outer + (in_row.recent() * recent_weight);
      const float odds = owed ? expected * boost(std::max(rest, expected)) : expected;
      const Index end = std::min(first + kGroup, chunk_.length);
      rest -= outer;
      if (expected < kFlaggedBelow) {
        code_run(guesses, in_row, done, first);
        if (!code_flag(statistics_->groups[owed ? 1 : 0], odds, first, kGroup)) {
          skip_group(in_row, first);
          done = end;
          continue;
        }
        done = code_until_found(guesses, in_row, first, end, outer);
      }
      owed = false;
      if (share != 1) {
        code_run(guesses, in_row, std::exchange(done, end), end);
      }
    }
    code_run(guesses, in_row, done, chunk_.length);
    return true;
  }

  void skip_group(InRow &in_row, Index first) {
    if constexpr (Coder::kReads) {
      std::fill_n(words_.data() + first, kGroup, Word{0});
      std::fill_n(context_.magnitudes() + first, kGroup, 0.0F);
    }
    in_row.skip_group();
  }

  // Codes a word, and returns its magnitude.
  __attribute__((always_inline)) float code_guessed(Coder &coder, Tables &tables, float guess, Index at) {
    const int found = class_of(guess);
    const int odd = states_[at] & 1;
    const auto word = static_cast<Word>(
        code_word(coder, tables[(odd * simd::kTables) + table_of(found)], shift_of(found), words_[at]));
    if constexpr (Coder::kReads) {
      words_[at] = word;
      const auto halves = static_cast<std::int64_t>((word >> 1 << 1) - (word != 0 ? odd : 0)) & INT64_MAX;
      context_.magnitudes()[at] = 0.5F * static_cast<float>(halves);
    }
    return context_.magnitudes()[at];
  }

  // The start of a group that is known to hold a level, as far as that level. Returns where the rest starts.
  Index code_until_found(const float *guesses, InRow &in_row, Index at, Index end, float rest) {
    const float to_whole = context_.outer_share() > 0 ? 1 / context_.outer_share() : 0;
    Coder coder = coder_;
    for (float magnitude = 0; at < end && magnitude == 0; ++at) {
      float guess = guesses[at] + simd::kLeastGuess;
      if (context_.outer_share() != 1) {
        guess = in_row.guess(guess, context_.in_row(), context_.magnitudes(), at);
      }
      const float all = std::max(rest + (simd::kLeastGuess * static_cast<float>(end - at)), guess);
      rest -= guesses[at] * to_whole;
      magnitude = code_guessed(coder, statistics_->owed, guess * boost(all), at);
      in_row.push(magnitude);
    }
    coder_ = coder;
    return at;
  }

  void code_run(const float *guesses, InRow &in_row, Index at, Index end) {
    if (at < end) {
      context_.outer_share() == 1 ? code_ahead(at, end) : code_in_turn(guesses, in_row, at, end);
    }
  }

  void code_ahead(Index at, Index end) {
    code_classified(at, end);
    if constexpr (!Coder::kReads) {
      write_plain(at, end);
    }
  }

  // With no weights within the row all tables are known ahead, and the columns alternate between two range
  // coders, so that the reader need not wait for each symbol.
  __attribute__((noinline)) void code_classified(Index at, Index end) {
    if (at % 2 != 0) {
      code_column(coder_, twin_, at++);
    }
    Coder coder = coder_;
    Coder twin = twin_;
    for (; at + 1 < end; at += 2) {
      code_column(coder, coder, at);
      code_column(coder, twin, at + 1);
    }
    if (at < end) {
      code_column(coder, coder, at);
    }
    coder_ = coder;
    twin_ = twin;
  }

  // The plain bits are always the first coder's. The writer adds them in a loop of their own, which is faster.
  __attribute__((always_inline)) void code_column(Coder &first, Coder &own, Index at) {
    Distribution *const tables = statistics_->magnitudes.data();
    if constexpr (Coder::kReads) {
      const auto choice = static_cast<std::uint32_t>(choices_[at]);
      words_[at] = static_cast<Word>(code_rest(first, tables[choice >> 8].code(own, 0), choice & 63, 0));
    } else {
      tables[places_[at] >> 8].code(own, static_cast<int>(places_[at] & 255));
    }
  }

  void write_plain(Index at, Index end) {
    Coder coder = coder_;
    for (const std::uint32_t *const plain = plain_.data(); at < end; ++at) {
      if (is_rare((plain[at] & 31) == simd::kLong)) {
        code_rest(coder, static_cast<int>(places_[at] & 255), choices_[at] & 63, words_[at]);
      } else {
        coder.plain(plain[at] >> 5, plain[at] & 31);
      }
    }
    coder_ = coder;
  }

  __attribute__((noinline)) void code_in_turn(const float *guesses, InRow &shared, Index at, Index end) {
    Coder coder = coder_;
    InRow in_row = shared;
    const InRowWeights weights = context_.in_row();
    const float *const magnitudes = context_.magnitudes();
    for (; at < end; ++at) {
      in_row.push(code_guessed(coder, statistics_->magnitudes, in_row.guess(guesses[at], weights, magnitudes, at), at));
    }
    shared = in_row;
    coder_ = coder;
  }

  Coder &coder_;
  Coder &twin_;
  const simd::LevelKernels<T> &kernels_;
  Context context_;
  const Chunk &chunk_;
  bool trellis_;
  Index pitch_;
  std::unique_ptr<Statistics> statistics_;
  std::vector<Word> words_;
  std::vector<Word> zeros_;
  std::vector<std::int32_t> states_;
  std::vector<std::int32_t> choices_;
  std::vector<std::uint32_t> places_; // these two are the writer's
  std::vector<std::uint32_t> plain_;
  int rows_behind_ = 0; // empty rows that the states have not followed yet
};

} // namespace

template <class T> std::vector<std::string> encode(const T *levels, const Model &model, bool trellis, int threads) {
  std::vector<std::string> chunks(model.grid.chunks());
  parallel_for(model.grid.chunks(), threads, [&](Index number) {
    const Chunk chunk = model.grid.chunk(number);
    std::array<RangeEncoder::Words, 2> words;
    RangeEncoder coder(words[0]);
    RangeEncoder twin(words[1]);
    Walk<RangeEncoder, T>(coder, twin, model, chunk, trellis).run(levels);
    std::string &bytes = chunks[number];
    if (is_paired(model)) {
      const std::string second = twin.finish();
      for (std::size_t byte = 0; byte < kSizeBytes; ++byte) {
        bytes.push_back(static_cast<char>(second.size() >> (8 * byte)));
      }
      bytes += second;
    }
    bytes += coder.finish();
  });
  return chunks;
}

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
    std::size_t second = 0;
    for (std::size_t byte = 0; paired && byte < kSizeBytes; ++byte) {
      second |= std::size_t{static_cast<std::uint8_t>(padded.part(byte, 1)[0])} << (8 * byte);
    }
    const std::size_t first = paired ? kSizeBytes + second : 0;
    if (first > bytes.size()) {
      throw Damaged("coded levels are shorter than they say");
    }
    RangeDecoder coder(padded.part(first, bytes.size() - first));
    RangeDecoder twin(paired ? padded.part(kSizeBytes, second) : padded.part(0, 1));
    Walk<RangeDecoder, T>(coder, twin, model, chunk, trellis).run(levels);
    coder.check(true);
    twin.check(true);
  });
}

template std::vector<std::string> encode(const float *, const Model &, bool, int);
template std::vector<std::string> encode(const double *, const Model &, bool, int);
template void decode(const std::vector<std::string_view> &, const Model &, bool, float *, int);
template void decode(const std::vector<std::string_view> &, const Model &, bool, double *, int);

} // namespace htcore::coding
