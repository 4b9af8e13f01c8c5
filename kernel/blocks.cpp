// The passes of a Lanczos step over narrow blocks of long vectors, which memory bandwidth limits.

#include <algorithm>
#include <vector>

#include "kernel.h"
#include "prefetch.h"

namespace qbox {
namespace {

constexpr Index kChunk = 256;  // rows that stay in the first cache
constexpr Index kTask = 64 * kChunk;

double conjugate(double x) { return x; }
Complex conjugate(Complex x) { return std::conj(x); }

template <class T, int kWidth>
constexpr bool kInLanes = std::is_same_v<T, double> && kWidth % kLanes == 0;

// A block (n, inner) and a small matrix (inner, k) by which it is multiplied.
template <class T>
struct Term {
  const T *block, *small;
  Index inner;
};

template <class T>
using Terms = std::vector<Term<T>>;

// The pairs of arguments from `begin` to `end`.
template <class T>
Terms<T> terms_of(const Call& call, Index begin, Index end, Index rows, Index width) {
  Terms<T> terms;
  for (Index a = begin; a < end; a += 2) {
    require(call[a].shape[0] == rows && call[a + 1].size() == call[a].shape[1] * width,
            "the shapes do not match");
    terms.push_back({call[a].data<T>(), call[a + 1].data<T>(), call[a].shape[1]});
  }
  return terms;
}

// kRows rows of the sum of the terms. All blocks stream from memory at once, into registers.
template <int kWidth, int kRows>
void combine_in_lanes(const Terms<double>& terms, Index row, double* result) {
  constexpr int kParts = kWidth / kLanes;
  Lanes sums[kRows][kParts] = {};
  for (const auto& [block, small, inner] : terms) {
    prefetch_after(block + row * inner, 1024);
    prefetch_after(block + row * inner, 1024 + 64);
    for (Index j = 0; j < inner; ++j) {
      for (int r = 0; r < kRows; ++r) {
        for (int k = 0; k < kParts; ++k) {
          sums[r][k] += block[(row + r) * inner + j] * load(small + j * kWidth + k * kLanes);
        }
      }
    }
  }
  for (int r = 0; r < kRows; ++r) {
    for (int k = 0; k < kParts; ++k) store(result + (row + r) * kWidth + k * kLanes, sums[r][k]);
  }
}

// The same for single vectors, whose lanes hold consecutive rows.
template <int kRows>
void combine_vectors(const Terms<double>& terms, Index row, double* result) {
  Lanes sums[kRows / kLanes] = {};
  for (const auto& term : terms) {
    prefetch_after(term.block + row, 1024);
    prefetch_after(term.block + row, 1024 + 64);
    for (int k = 0; k < kRows / kLanes; ++k) {
      sums[k] += *term.small * load(term.block + row + k * kLanes);
    }
  }
  for (int k = 0; k < kRows / kLanes; ++k) store(result + row + k * kLanes, sums[k]);
}

// sum += block small, for a block of kInner columns; or of `inner`, if kInner is 0.
template <class T, int kWidth, int kInner>
void add_product(T* __restrict sum, const T* __restrict block, const T* __restrict small,
                 Index rows, Index inner) {
  if (kInner) inner = kInner;
  for (Index row = 0; row < rows; ++row, sum += kWidth, block += inner) {
    for (Index j = 0; j < inner; ++j) {
      for (int k = 0; k < kWidth; ++k) sum[k] += block[j] * small[j * kWidth + k];
    }
  }
}

// One chunk of the sum of the terms. The result may share its memory with a block. It is not
// inlined, so that a second Lanczos pass rounds as the first did.
template <class T, int kWidth>
[[gnu::noinline]] void combine(const Terms<T>& terms, Index row, Index last, T* result) {
  if constexpr (kInLanes<T, kWidth>) {
    for (; row + 4 <= last; row += 4) combine_in_lanes<kWidth, 4>(terms, row, result);
  } else if constexpr (std::is_same_v<T, double> && kWidth == 1) {
    if (std::all_of(terms.begin(), terms.end(), [](auto& term) { return term.inner == 1; })) {
      for (; row + 16 <= last; row += 16) combine_vectors<16>(terms, row, result);
    }
  }
  if (row == last) return;
  T sum[kChunk * kWidth] = {};
  for (const auto& [block, small, inner] : terms) {
    const auto add = inner == kWidth ? add_product<T, kWidth, kWidth>
                     : inner == 4    ? add_product<T, kWidth, 4>
                     : inner == 1    ? add_product<T, kWidth, 1>
                                     : add_product<T, kWidth, 0>;
    add(sum, block + row * inner, small, last - row, inner);
  }
  std::copy_n(sum, (last - row) * kWidth, result + row * kWidth);
}

// total += left^H right, for kColumns columns of the left block, whose rows are `stride` apart.
template <class T, int kWidth, int kColumns, class Stride>
void add_overlaps(T* total, const T* left, Stride stride, const T* right, Index rows) {
  constexpr int kStep = kInLanes<T, kWidth> ? kLanes : 1;
  // Rows are taken so many at a time, into separate sums, which keeps the additions independent.
  constexpr int kWays = std::max(1, (kWidth == 1 ? 16 : 8) * kStep / (kWidth * kColumns));
  std::conditional_t<kInLanes<T, kWidth>, Lanes, T> sums[kWays][kColumns][kWidth / kStep] = {};
  const auto add = [&](Index row, int way) {
    for (int j = 0; j < kColumns; ++j) {
      const T factor = conjugate(left[row * stride + j]);
      for (int k = 0; k < kWidth / kStep; ++k) {
        if constexpr (kInLanes<T, kWidth>) {
          sums[way][j][k] += factor * load(right + row * kWidth + k * kLanes);
        } else {
          sums[way][j][k] += factor * right[row * kWidth + k];
        }
      }
    }
  };
  Index row = 0;
  for (; row + kWays <= rows; row += kWays) {
    if constexpr (kColumns > 1) {
      prefetch_after(left + row * stride, 2048);
      prefetch_after(right + row * kWidth, 2048);
    }
    for (int way = 0; way < kWays; ++way) add(row + way, way);
  }
  for (; row < rows; ++row) add(row, 0);
  for (const auto& sum : sums) {
    T numbers[kColumns * kWidth];
    std::memcpy(numbers, sum, sizeof numbers);
    for (int k = 0; k < kColumns * kWidth; ++k) total[k] += numbers[k];
  }
}

// total += left^H right, in one chunk.
template <class T, int kWidth>
[[gnu::noinline]] void add_gram(T* total, const T* left, Index inner, const T* right, Index first,
                                Index last) {
  left += first * inner, right += first * kWidth;
  if (inner == 1) {
    constexpr std::integral_constant<int, 1> kAdjacent;
    return add_overlaps<T, kWidth, 1>(total, left, kAdjacent, right, last - first);
  }
  Index j = 0;
  if constexpr (kInLanes<T, kWidth>) {
    for (; j + 4 <= inner; j += 4) {
      add_overlaps<T, kWidth, 4>(total + j * kWidth, left + j, inner, right, last - first);
    }
  }
  for (; j < inner; ++j) {
    add_overlaps<T, kWidth, 1>(total + j * kWidth, left + j, inner, right, last - first);
  }
}

// Runs body(first, last, task) on each chunk of the rows, each of which takes so many operations.
template <class Body>
void for_chunks(Index rows, Index operations, const Body& body) {
  const int threads = threads_for(static_cast<double>(rows) * operations);
  parallel_for((rows + kTask - 1) / kTask, threads, [&](Index task, int) {
    const Index end = std::min(rows, (task + 1) * kTask);
    for (Index first = task * kTask; first < end; first += kChunk) {
      body(first, std::min(end, first + kChunk), task);
    }
  });
}

// Runs body(first, last, sum) on each chunk, to add up the result. Each task has its own sum, so
// the result does not depend on the threads.
template <class T, class Body>
void sum_chunks(const Buffer& result, Index rows, Index operations, const Body& body) {
  const Index size = result.size(), tasks = (rows + kTask - 1) / kTask;
  const Index stride = size + 16;  // no two sums share a line of the cache
  std::vector<T> sums(tasks * stride);
  for_chunks(rows, operations,
             [&](Index first, Index last, Index task) { body(first, last, &sums[task * stride]); });
  T* total = result.data<T>();
  std::fill_n(total, size, T{});
  for (Index task = 0; task < tasks; ++task) {
    for (Index k = 0; k < size; ++k) total[k] += sums[task * stride + k];
  }
}

// The arguments are pairs of a block (n, j) and a small matrix (j, k), and the result is the sum of
// their products. It may share its memory with a block.
template <class T, int kWidth>
struct Combination {
  static void run(const Call& call) {
    const Index rows = call.result.shape[0];
    const Terms<T> terms = terms_of<T>(call, 0, call.count, rows, kWidth);
    for_chunks(rows, kWidth * call.count, [&](Index first, Index last, Index) {
      combine<T, kWidth>(terms, first, last, call.result.data<T>());
    });
  }
};

// left^H right. The last argument is the right block. The others, side by side, are the left one.
template <class T, int kWidth>
struct Gram {
  static void run(const Call& call) {
    const Buffer& right = call[call.count - 1];
    const Index rows = right.shape[0];
    Index columns = 0;
    for (Index a = 0; a < call.count - 1; ++a) {
      require(call[a].shape[0] == rows, "the shapes do not match");
      columns += call[a].shape[1];
    }
    require(right.size() == rows * kWidth && call.result.size() == columns * kWidth,
            "the shapes do not match");
    sum_chunks<T>(call.result, rows, columns * kWidth, [&](Index first, Index last, T* sum) {
      for (Index a = 0; a < call.count - 1; sum += call[a++].shape[1] * kWidth) {
        add_gram<T, kWidth>(sum, call[a].data<T>(), call[a].shape[1], right.data<T>(), first, last);
      }
    });
  }
};

// The rest of a Lanczos step after its product, in one pass. Three pairs of arguments combine to
// the residual block R, which overwrites the first. The result is R^H R. If two more pairs and a
// vector follow, they combine to that vector s, and the result has one more row, s^H R.
template <class T, int kWidth>
struct Residual {
  static void run(const Call& call) {
    const Index rows = call[0].shape[0];
    const bool sketched = call.count > 6;
    const Terms<T> terms = terms_of<T>(call, 0, 6, rows, kWidth);
    const Terms<T> sketch_terms = terms_of<T>(call, 6, sketched ? 10 : 6, rows, 1);
    require(call[0].size() == rows * kWidth && call.result.shape[0] == kWidth + sketched &&
                (!sketched || call[10].size() == rows),
            "the shapes do not match");
    T *residual = call[0].data<T>(), *sketch = sketched ? call[10].data<T>() : nullptr;
    sum_chunks<T>(call.result, rows, kWidth * call.count, [&](Index first, Index last, T* sum) {
      combine<T, kWidth>(terms, first, last, residual);
      add_gram<T, kWidth>(sum, residual, kWidth, residual, first, last);
      if (!sketched) return;
      combine<T, 1>(sketch_terms, first, last, sketch);
      add_gram<T, kWidth>(sum + kWidth * kWidth, sketch, 1, residual, first, last);
    });
  }
};

template <template <class, int> class Pass, int kWidth = 8>
void by_width(const Call& call) {
  if (call.result.shape[1] == kWidth) {
    (call.result.holds<double>() ? Pass<double, kWidth>::run : Pass<Complex, kWidth>::run)(call);
  } else if constexpr (kWidth > 1) {
    by_width<Pass, kWidth - 1>(call);
  } else {
    require(false, "a block must have from one to eight columns");
  }
}

}  // namespace
}  // namespace qbox

QBOX_KERNEL(combination, qbox::by_width<qbox::Combination>)
QBOX_KERNEL(gram, qbox::by_width<qbox::Gram>)
QBOX_KERNEL(residual, qbox::by_width<qbox::Residual>)
