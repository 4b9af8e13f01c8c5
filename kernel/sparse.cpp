// The product of a matrix in compressed rows (CSR) with a block of vectors.

#include <algorithm>

#include "kernel.h"

namespace qbox {
namespace {

constexpr Index kRows = 512;  // of one task: their entries stay in the cache for a wide block
constexpr int kMostColumns = 8;

// The processor's own prefetching does not keep up with the entries: this saves a quarter.
inline void prefetch_after(const void* address, int bytes) {
  __builtin_prefetch(reinterpret_cast<void*>(reinterpret_cast<std::uintptr_t>(address) + bytes));
}

template <class T, class I>
struct Matrix {
  const T* values;
  const I *columns, *starts;
};

// kWidth columns of some rows of the product, whose sums stay in registers. A row of the block and
// of the result holds `stride` numbers.
template <int kWidth, class T, class I, class Stride>
void some_columns(Matrix<T, I> matrix, Index rows, const T* block, T* result, Stride stride) {
  constexpr bool kInLanes = std::is_same_v<T, double> && kWidth % kLanes == 0;
  constexpr int kSums = kInLanes ? kWidth / kLanes : kWidth;
  for (Index row = 0; row < rows; ++row, result += stride) {
    std::conditional_t<kInLanes, Lanes, T> sums[kSums] = {};
    Index entry = matrix.starts[row];
    prefetch_after(matrix.values + entry, 2048);
    prefetch_after(matrix.values + entry, 2048 + 64);
    prefetch_after(matrix.columns + entry, 1024);
    for (const Index end = matrix.starts[row + 1]; entry < end; ++entry) {
      const T* source = block + matrix.columns[entry] * static_cast<Index>(stride);
      for (int k = 0; k < kSums; ++k) {
        if constexpr (kInLanes) {
          sums[k] += matrix.values[entry] * load(source + k * kLanes);
        } else {
          sums[k] += matrix.values[entry] * source[k];
        }
      }
    }
    for (int k = 0; k < kSums; ++k) {
      if constexpr (kInLanes) {
        store(result + k * kLanes, sums[k]);
      } else {
        result[k] = sums[k];
      }
    }
  }
}

// All the columns from `done` on, the widest groups first.
template <int kWidth, class T, class I>
void all_columns(Matrix<T, I> matrix, Index rows, const T* block, T* result, Index width,
                 Index done = 0) {
  if (width == kWidth) {
    return some_columns<kWidth>(matrix, rows, block, result, std::integral_constant<int, kWidth>{});
  }
  for (; done + kWidth <= width; done += kWidth) {
    some_columns<kWidth>(matrix, rows, block + done, result + done, width);
  }
  if constexpr (kWidth > 1) {
    if (done < width) all_columns<kWidth - 1>(matrix, rows, block, result, width, done);
  }
}

// The arguments are the block, and the values, the columns and the row starts of a square matrix.
template <class T, class I>
void multiply(const Call& call) {
  const Index size = call.result.shape[0], width = call.result.shape[1];
  require(call[0].size() == size * width && call[3].size() == size + 1, "the shapes do not match");
  const T *block = call[0].data<T>(), *values = call[1].data<T>();
  const I *columns = call[2].data<I>(), *starts = call[3].data<I>();
  const Index entries = starts[size];
  require(entries <= std::min(call[1].size(), call[2].size()), "a row ends beyond the entries");
  const int threads = threads_for(static_cast<double>(entries) * (width + 1));
  parallel_for((size + kRows - 1) / kRows, threads, [&](Index task, int) {
    const Index first = task * kRows;
    all_columns<kMostColumns>(Matrix<T, I>{values, columns, starts + first},
                              std::min(kRows, size - first), block,
                              call.result.data<T>() + first * width, width);
  });
}

template <class T>
void by_index(const Call& call) {
  (call[2].holds<std::int32_t>() ? multiply<T, std::int32_t> : multiply<T, Index>)(call);
}

void sparse(const Call& call) {
  if (call.result.holds<double>()) return by_index<double>(call);
  if (call.result.holds<float>()) return by_index<float>(call);
  if (call.result.holds<Complex>()) return by_index<Complex>(call);
  by_index<std::complex<float>>(call);
}

}  // namespace
}  // namespace qbox

QBOX_KERNEL(sparse, qbox::sparse)
