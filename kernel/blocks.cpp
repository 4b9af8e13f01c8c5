// The passes of a Lanczos step over narrow blocks of long vectors, which memory bandwidth limits.

#include <algorithm>
#include <vector>

#include "kernel.h"

namespace qbox {
namespace {

constexpr Index kChunk = 256;  // rows that stay in the first cache
constexpr Index kTask = 64 * kChunk;

double conjugate(double x) { return x; }
Complex conjugate(Complex x) { return std::conj(x); }

// sum += block small, for a block of kInner columns; or of `inner`, if kInner is 0.
template <class T, int kWidth, int kInner>
void add_product(T* __restrict sum, const T* __restrict block, const T* __restrict small,
                 Index rows, Index inner) {
  if (kInner) inner = kInner;
  for (Index row = 0; row < rows; ++row, sum += kWidth, block += inner) {
    if constexpr (std::is_same_v<T, double> && kWidth % kLanes == 0) {
      for (int k = 0; k < kWidth; k += kLanes) {
        Lanes lanes = load(sum + k);
        for (Index j = 0; j < inner; ++j) lanes += block[j] * load(small + j * kWidth + k);
        store(sum + k, lanes);
      }
    } else {
      for (Index j = 0; j < inner; ++j) {
        for (int k = 0; k < kWidth; ++k) sum[k] += block[j] * small[j * kWidth + k];
      }
    }
  }
}

// The sum of kTerms blocks of kWidth columns, each times a square matrix, as in a Lanczos step. All
// the blocks stream from memory at once, and the sum of a row stays in registers.
template <int kWidth, int kTerms>
void combine_rows(const Call& call, Index first, Index last) {
  constexpr int kParts = kWidth / kLanes;
  const double* blocks[kTerms];
  Lanes smalls[kTerms][kWidth][kParts];
  for (int term = 0; term < kTerms; ++term) {
    blocks[term] = call[2 * term].data<double>();
    std::memcpy(smalls[term], call[2 * term + 1].data<double>(), sizeof smalls[term]);
  }
  double* result = call.result.data<double>();
  for (Index start = first * kWidth; start < last * kWidth; start += kWidth) {
    Lanes sum[kParts] = {};
    for (int term = 0; term < kTerms; ++term) {
      for (int j = 0; j < kWidth; ++j) {
        for (int k = 0; k < kParts; ++k) sum[k] += blocks[term][start + j] * smalls[term][j][k];
      }
    }
    for (int k = 0; k < kParts; ++k) store(result + start + k * kLanes, sum[k]);
  }
}

// The arguments are pairs of a block (n, j) and a small matrix (j, k), and the result is the sum of
// their products. It may share its memory with a block.
template <class T, int kWidth>
struct Combination {
  static void run(const Call& call) {
    const Index rows = call.result.shape[0];
    [[maybe_unused]] bool square = true;
    for (Index a = 0; a < call.count; a += 2) {
      square &= call[a].shape[1] == kWidth;
      require(call[a].shape[0] == rows && call[a + 1].size() == call[a].shape[1] * kWidth,
              "the shapes do not match");
    }
    const int threads = threads_for(static_cast<double>(call.result.size() * call.count));
    parallel_for((rows + kTask - 1) / kTask, threads, [&](Index task, int) {
      if constexpr (std::is_same_v<T, double> && kWidth % kLanes == 0) {
        if (square && (call.count == 2 || call.count == 6)) {
          const auto combine = call.count == 2 ? combine_rows<kWidth, 1> : combine_rows<kWidth, 3>;
          return combine(call, task * kTask, std::min(rows, (task + 1) * kTask));
        }
      }
      for (Index first = task * kTask; first < std::min(rows, (task + 1) * kTask);
           first += kChunk) {
        const Index count = std::min(kChunk, rows - first);
        T sum[kChunk * kWidth] = {};
        for (Index a = 0; a < call.count; a += 2) {
          const Index inner = call[a].shape[1];
          const auto add = inner == kWidth ? add_product<T, kWidth, kWidth>
                           : inner == 4    ? add_product<T, kWidth, 4>
                                           : add_product<T, kWidth, 0>;
          add(sum, call[a].data<T>() + first * inner, call[a + 1].data<T>(), count, inner);
        }
        std::copy_n(sum, count * kWidth, call.result.data<T>() + first * kWidth);
      }
    });
  }
};

// left^H right. Each task has its own sum, so the result does not depend on the threads.
template <class T, int kWidth>
struct Gram {
  // Rows are taken so many at a time, into separate sums, which keeps the additions independent.
  static constexpr int kWays = kWidth <= 4 ? 16 / kWidth : 2;

  static void add(T* total, const T* left, Index stride, const T* right, Index rows) {
    T sums[kWays][kWidth] = {};
    Index row = 0;
    for (; row + kWays <= rows; row += kWays) {
      for (int way = 0; way < kWays; ++way) {
        const T factor = conjugate(left[(row + way) * stride]);
        const T* source = right + (row + way) * kWidth;
        if constexpr (std::is_same_v<T, double> && kWidth % kLanes == 0) {
          for (int k = 0; k < kWidth; k += kLanes) {
            store(sums[way] + k, load(sums[way] + k) + factor * load(source + k));
          }
        } else {
          for (int k = 0; k < kWidth; ++k) sums[way][k] += factor * source[k];
        }
      }
    }
    for (; row < rows; ++row) {
      for (int k = 0; k < kWidth; ++k) {
        total[k] += conjugate(left[row * stride]) * right[row * kWidth + k];
      }
    }
    for (const auto& sum : sums) {
      for (int k = 0; k < kWidth; ++k) total[k] += sum[k];
    }
  }

  static void run(const Call& call) {
    const Index rows = call[0].shape[0], inner = call[0].shape[1], size = inner * kWidth;
    require(call[1].size() == rows * kWidth && call.result.size() == size,
            "the shapes do not match");
    const T *left = call[0].data<T>(), *right = call[1].data<T>();
    const Index tasks = (rows + kTask - 1) / kTask;
    std::vector<T> parts(tasks * size);
    parallel_for(tasks, threads_for(static_cast<double>(rows * size)), [&](Index task, int) {
      std::vector<T> part(size);
      for (Index first = task * kTask; first < std::min(rows, (task + 1) * kTask);
           first += kChunk) {
        for (Index j = 0; j < inner; ++j) {
          add(&part[j * kWidth], left + first * inner + j, inner, right + first * kWidth,
              std::min(kChunk, rows - first));
        }
      }
      std::copy(part.begin(), part.end(), parts.begin() + task * size);
    });
    T* result = call.result.data<T>();
    std::fill_n(result, size, T{});
    for (Index k = 0; k < tasks * size; ++k) result[k % size] += parts[k];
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
