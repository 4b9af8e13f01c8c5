// Symmetry sectors: the representatives of orbits, and the table of an operator between them.
//
// A state is one word of bits. The arrays come from qbox_jax/manybody/symmetric/compiled.py.

#include <algorithm>
#include <vector>

#include "kernel.h"

#ifdef __AVX2__
#include <immintrin.h>
#endif

namespace qbox {
namespace {

using Word = std::uint64_t;

constexpr Index kRows = 256;  // of one task

// The first five arguments of a call. The image of a state is a sum over its bytes.
struct Group {
  explicit Group(const Call& call)
      : bytes(call[0].shape[0]),
        order(call[0].shape[2]),
        of_bytes(call[0].data<Word>()),
        of_zero(call[1].data<Word>()),
        inversions(call[2].data<Word>()),
        turns(call[3].data<Index>()),
        fermions(call[4].data<Word>()[0]),
        period(static_cast<Index>(call[4].data<Word>()[1])) {}

  const Word* part(Word state, Index byte) const {
    return of_bytes + (byte * 256 + (state >> 8 * byte & 255)) * order;
  }

  // Of base + state, for the elements from first to last, given those of base.
  void images(const Word* of_base, Word state, Index first, Index last, Word* result) const {
    const Word* lowest = part(state, 0);
    for (Index g = first; g < last; ++g) result[g] = of_base[g] + lowest[g];
    for (Index byte = 1; byte < bytes && state >> 8 * byte; ++byte) {
      const Word* more = part(state, byte);
      for (Index g = first; g < last; ++g) result[g] += more[g];
    }
  }

  // The character of an element, times the sign of its fermions and (-1)^odd.
  Index turn(Word state, Index g, int odd = 0) const {
    Word passed = 0;
    for (Word rest = g ? state & fermions : 0; rest; rest &= rest - 1) {
      passed ^= inversions[g * 64 + __builtin_ctzll(rest)];
    }
    const Index sum = turns[g] + (odd ^ __builtin_parityll(passed & state)) * (period / 2);
    return sum < period ? sum : sum - period;
  }

  Index bytes, order;
  const Word *of_bytes, *of_zero, *inversions;
  const Index* turns;
  Word fermions;
  Index period;
};

// Appends each representative left + right that has a norm, and the size of its stabiliser.
void sift(const Group& group, Word left, const Word* right, const Word* end, const Word* slack,
          std::vector<Word>& found) {
  constexpr Index kAtOnce = 32;
  std::vector<Word> base(group.order), images(group.order);
  group.images(group.of_zero, left, 0, group.order, base.data());
  for (Index g = 0; g < group.order; ++g) {
    if (base[g] + slack[g] < left) return;  // whatever the right half is
  }
  Index recent[4] = {};  // what has ruled out one state often rules out the next
  for (; right < end; ++right) {
    const Word state = left + *right;
    const auto lowers = [&](Index g) {
      Word image = base[g];
      for (Index byte = 0; byte < group.bytes && *right >> 8 * byte; ++byte) {
        image += group.part(*right, byte)[g];
      }
      return image < state;
    };
    if (std::any_of(recent, recent + 4, lowers)) continue;
    Word stabiliser = 0;
    bool stays = true;
    for (Index first = 0; stays && first < group.order; first += kAtOnce) {
      const Index last = std::min(first + kAtOnce, group.order);
      group.images(base.data(), *right, first, last, images.data());
      for (Index g = first; stays && g < last; ++g) {
        if (images[g] > state) continue;
        stays = images[g] == state && !group.turn(state, g);
        ++stabiliser;
        if (images[g] == state) continue;
        std::copy_backward(recent, recent + 3, recent + 4);
        recent[0] = g;
      }
    }
    if (stays) found.insert(found.end(), {state, stabiliser});
  }
}

// After the group: left halves, the range of right halves of each, those, and the most that a right
// half adds to each image. The result is a count, and then so many pairs. The rest is not touched.
void representatives(const Call& call) {
  const Group group(call);
  const Index count = call[5].size(), *ranges = call[6].data<Index>();
  const Word *lefts = call[5].data<Word>(), *rights = call[7].data<Word>();
  std::vector<std::vector<Word>> found(count);
  parallel_for(count, threads_for(call.result.size()), [&](Index k, int) {
    sift(group, lefts[k], rights + ranges[2 * k], rights + ranges[2 * k + 1], call[8].data<Word>(),
         found[k]);
  });
  Word *result = call.result.data<Word>(), *next = result + 1;
  for (const auto& part : found) next = std::copy(part.begin(), part.end(), next);
  *result = (next - result - 1) / 2;
}

// A hash table from representatives to their rows, and the classes of their norms.
struct Slot {
  Word state;
  std::int32_t row, norm;  // an empty slot has the row -1
};

Index home(Word state, Index slots) {
  state *= 0xD6E8FEB86659FD93;
  return ((state ^ state >> 32) * 0xD6E8FEB86659FD93 >> 32) * slots >> 32;
}

void hashed(const Call& call) {
  const Index size = call[0].size(), count = call.result.shape[0];
  const Word* states = call[0].data<Word>();
  const auto* norms = call[1].data<std::int32_t>();
  auto* slots = reinterpret_cast<Slot*>(call.result.data<Word>());
  require(count > size, "the index needs an empty slot");
  std::fill_n(slots, count, Slot{0, -1, 0});
  for (Index row = 0; row < size; ++row) {
    __builtin_prefetch(slots + home(states[std::min(row + 16, size - 1)], count));
    Index at = home(states[row], count);
    while (slots[at].row >= 0) at = at + 1 < count ? at + 1 : 0;
    slots[at] = {states[row], static_cast<std::int32_t>(row), norms[row]};
  }
}

// One element of a monomial. It acts where state & mask is the pattern, and has the sign of the
// parity of state & string. A move changes some bits; a diagonal one adds to the sum of its kind.
struct Element {
  Word mask, pattern, string, change, kind;

  bool acts_on(Word state) const { return (state & mask) == pattern; }
  int odd(Word state) const { return __builtin_parityll(state & string); }
};

const Element* elements(const Buffer& buffer) {
  return reinterpret_cast<const Element*>(buffer.data<Word>());
}

// The arguments are states, moves, and the diagonal elements with their numbers, sorted by kind.
// A row of the result has the count of the moves that act on a state, and then the sums.
template <class T>
void survey_in(const Call& call) {
  const Index size = call[0].size(), width = call.result.shape[1];
  const Index move_count = call[1].shape[0], diagonal_count = call[2].shape[0];
  const Element *moves = elements(call[1]), *diagonal = elements(call[2]);
  const T* numbers = call[3].data<T>();
  const int threads = threads_for(2.0 * size * (move_count + diagonal_count));
  parallel_for((size + kRows - 1) / kRows, threads, [&](Index task, int) {
    const Index first = task * kRows, rows = std::min(kRows, size - first);
    const Word* states = call[0].data<Word>() + first;
    T* result = call.result.data<T>() + first * width;
    Index counts[kRows] = {};
    for (Index k = 0; k < move_count; ++k) {
      for (Index row = 0; row < rows; ++row) counts[row] += moves[k].acts_on(states[row]);
    }
    std::fill_n(result, rows * width, T{});
    for (Index row = 0; row < rows; ++row) result[row * width] = static_cast<double>(counts[row]);
    for (Index k = 0; k < diagonal_count; ++k) {
      const Element element = diagonal[k];
      const T parts[] = {T{}, T{}, numbers[k], -numbers[k]};
      for (Index row = 0; row < rows; ++row) {
        result[row * width + 1 + element.kind] +=
            parts[2 * element.acts_on(states[row]) + element.odd(states[row])];
      }
    }
  });
}

void survey(const Call& call) {
  call.result.holds<double>() ? survey_in<double>(call) : survey_in<Complex>(call);
}

// The leading 16 bits of some images. Most of them are ruled out by these alone.
constexpr Index kKeys = 4 * kLanes;
using Keys = std::int16_t __attribute__((vector_size(2 * kKeys)));

Keys keys_at(const std::int16_t* own, const std::int16_t* change) {
  Keys a, b;
  std::memcpy(&a, own, sizeof a);
  std::memcpy(&b, change, sizeof b);
  return a ^ b;
}

#ifdef __AVX2__
std::int16_t least_of(Keys keys) {
  const auto both = reinterpret_cast<__m256i>(keys ^ INT16_MIN);
  const auto half = _mm_min_epu16(_mm256_castsi256_si128(both), _mm256_extracti128_si256(both, 1));
  return static_cast<std::int16_t>(_mm_cvtsi128_si32(_mm_minpos_epu16(half)) ^ 0x8000);
}

// Bit k tells whether key k of the two has this value.
std::uint32_t matches(Keys first, Keys second, std::int16_t value) {
  const auto bytes = _mm256_packs_epi16(reinterpret_cast<__m256i>(first == value),
                                        reinterpret_cast<__m256i>(second == value));
  return _mm256_movemask_epi8(_mm256_permute4x64_epi64(bytes, 0xD8));
}
#else
std::int16_t least_of(Keys keys) {
  std::int16_t least = INT16_MAX;
  for (int k = 0; k < kKeys; ++k) least = keys[k] < least ? keys[k] : least;
  return least;
}

std::uint32_t matches(Keys first, Keys second, std::int16_t value) {
  std::uint32_t bits = 0;
  for (int k = 0; k < kKeys; ++k)
    bits |= ((first[k] == value) | (second[k] == value) << kKeys) << k;
  return bits;
}
#endif

// The images of one state. Those of a neighbour differ by the images of the move's change.
class Images {
 public:
  Images(const Group& group, Index padded, int shift)
      : group_(group),
        shift_(shift),
        of_high_(group.order),
        words_(group.order),
        keys_(padded, INT16_MAX),
        ties_(padded) {}

  // Consecutive rows mostly differ in their last two bytes alone.
  void set(Word state) {
    const Index order = group_.order;
    const Word low = state & 0xFFFF;
    if (state - low != high_)
      group_.images(group_.of_zero, high_ = state - low, 0, order, of_high_.data());
    group_.images(of_high_.data(), low, 0, order, words_.data());
    const Word* words = words_.data();
    for (Index g = 0; g < order; ++g) keys_[g] = (words[g] >> shift_) ^ 0x8000;
  }

  // The least image of a neighbour, and its element.
  std::pair<Word, Index> least(const Word* changes, const std::int16_t* change_keys) {
    const Index padded = keys_.size();
    Keys lowest = keys_at(keys_.data(), change_keys);
    for (Index g = kKeys; g < padded; g += kKeys) {
      const Keys keys = keys_at(&keys_[g], change_keys + g);
      lowest = keys < lowest ? keys : lowest;
    }
    const std::int16_t key = least_of(lowest);
    Word* tie = ties_.data();
    for (Index g = 0; g < padded; g += 2 * kKeys) {
      const Word bits = matches(keys_at(&keys_[g], change_keys + g),
                                keys_at(&keys_[g + kKeys], change_keys + g + kKeys), key);
      *tie = bits | static_cast<Word>(g) << 32;
      tie += bits != 0;
    }
    Word best = ~Word{0};
    Index winner = 0;
    while (tie-- != ties_.data()) {
      for (auto bits = static_cast<std::uint32_t>(*tie); bits; bits &= bits - 1) {
        const Index g = std::min<Index>((*tie >> 32) + __builtin_ctz(bits), group_.order - 1);
        const Word image = words_[g] ^ changes[g];
        winner = image <= best ? g : winner;
        best = std::min(best, image);
      }
    }
    return {best, winner};
  }

 private:
  const Group& group_;
  int shift_;
  Word high_ = 1;
  std::vector<Word> of_high_, words_;
  std::vector<std::int16_t> keys_;
  std::vector<Word> ties_;
};

// After the source's group come the moves, the images of their changes, the keys of those, the
// index, the counts of norms and the shift of a key; then for each row its state, norm and first
// entry; and the codes, which are written. The result is the columns. A move that leads to no
// state gets the code 0. Entries beyond the moves of a row are not touched.
void table(const Call& call) {
  const Group group(call);
  const Element* moves = elements(call[5]);
  const Index move_count = call[5].shape[0], padded = call[7].shape[1],
              slot_count = call[8].shape[0];
  const Word *changes = call[6].data<Word>(), *states = call[10].data<Word>();
  const auto* change_keys = call[7].data<std::int16_t>();
  const auto* slots = reinterpret_cast<const Slot*>(call[8].data<Word>());
  const Index *sizes = call[9].data<Index>(), *starts = call[12].data<Index>();
  const auto* norms = call[11].data<std::int32_t>();
  auto* columns = call.result.data<std::int32_t>();
  auto* short_codes = call[13].holds<std::uint16_t>() ? call[13].data<std::uint16_t>() : nullptr;
  auto* long_codes = short_codes ? nullptr : call[13].data<std::int32_t>();
  const Index size = call[10].size(), column_norms = sizes[0], row_norms = sizes[1];
  require(padded % (2 * kKeys) == 0 && starts[size] == call.result.size(),
          "the shapes do not match");

  struct Neighbour {
    Word state;
    Index entry, code;
  };
  parallel_for((size + kRows - 1) / kRows, threads_for(50.0 * starts[size]), [&](Index task, int) {
    Images images(group, padded, static_cast<int>(sizes[2]));
    const Index first = task * kRows, last = std::min(size, first + kRows);
    std::vector<Index> acting(move_count + 1);
    std::vector<Neighbour> neighbours;
    neighbours.reserve(starts[last] - starts[first]);
    for (Index row = first; row < last; ++row) {
      const Word state = states[row];
      Index count = 0;
      for (Index k = 0; k < move_count; ++k) {
        acting[count] = k;
        count += moves[k].acts_on(state);
      }
      images.set(state);
      for (Index k = 0; k < count; ++k) {
        const Element& move = moves[acting[k]];
        const auto [least, g] =
            images.least(changes + acting[k] * group.order, change_keys + acting[k] * padded);
        const Index turn = group.turn(state ^ move.change, g, move.odd(state));
        const Index code = (move.kind * group.period + turn) * row_norms + norms[row];
        neighbours.push_back({least, starts[row] + k, 1 + code * column_norms});
      }
    }
    // The index is read in a loop of its own, so that many of its misses of the cache overlap.
    for (std::size_t k = 0; k < neighbours.size(); ++k) {
      const Word later = neighbours[std::min(k + 24, neighbours.size() - 1)].state;
      __builtin_prefetch(slots + home(later, slot_count));
      __builtin_prefetch(slots + home(later, slot_count) + 1);
      auto [least, entry, code] = neighbours[k];
      Index at = home(least, slot_count);
      while (slots[at].state != least && slots[at].row >= 0) at = at + 1 < slot_count ? at + 1 : 0;
      columns[entry] = std::max(slots[at].row, 0);
      code = slots[at].row < 0 ? 0 : code + slots[at].norm;
      if (short_codes) short_codes[entry] = static_cast<std::uint16_t>(code);
      if (long_codes) long_codes[entry] = static_cast<std::int32_t>(code);
    }
  });
}

}  // namespace
}  // namespace qbox

QBOX_KERNEL(orbit_representatives, qbox::representatives)
QBOX_KERNEL(orbit_index, qbox::hashed)
QBOX_KERNEL(orbit_survey, qbox::survey)
QBOX_KERNEL(orbit_table, qbox::table)
