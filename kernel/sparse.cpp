// The product of a matrix in compressed rows (CSR) with a block of vectors.

#include <algorithm>

#include "kernel.h"

namespace qbox {
namespace {

constexpr Index kRows = 512;  // of one task: their entries stay in the cache for a wide block
constexpr int kMostColumns = 8;

template <class T, class I>
struct Product {
  const T* values;
  const I *columns, *starts;
  const T* block;
  T* result;
  Index width;

  // The columns from `offset` on, kWidth at a time, whose sums stay in registers.
  template <int kWidth = kMostColumns>
  void rows(Index first, Index last, Index offset = 0) const {
    for (; offset + kWidth <= width; offset += kWidth) {
      for (Index row = first; row < last; ++row) one_row<kWidth>(row, offset);
    }
    if constexpr (kWidth > 1) rows<kWidth - 1>(first, last, offset);
  }

  template <int kWidth>
  void one_row(Index row, Index offset) const {
    constexpr bool kInLanes = std::is_same_v<T, double> && kWidth % kLanes == 0;
    constexpr int kSums = kInLanes ? kWidth / kLanes : kWidth;
    std::conditional_t<kInLanes, Lanes, T> sums[kSums] = {};
    for (Index entry = starts[row], end = starts[row + 1]; entry < end; ++entry) {
      const T* source = block + columns[entry] * width + offset;
      for (int k = 0; k < kSums; ++k) {
        if constexpr (kInLanes) {
          sums[k] += values[entry] * load(source + k * kLanes);
        } else {
          sums[k] += values[entry] * source[k];
        }
      }
    }
    std::memcpy(static_cast<void*>(result + row * width + offset), sums, sizeof sums);
  }
};

// The arguments are the block, and the values, the columns and the row starts of a square matrix.
template <class T, class I>
void multiply(const Call& call) {
  const Index size = call.result.shape[0], width = call.result.shape[1];
  require(call[0].size() == size * width && call[3].size() == size + 1, "the shapes do not match");
  const Product<T, I> product{call[1].data<T>(), call[2].data<I>(),     call[3].data<I>(),
                              call[0].data<T>(), call.result.data<T>(), width};
  const Index entries = product.starts[size];
  require(entries <= std::min(call[1].size(), call[2].size()), "a row ends beyond the entries");
  const int threads = threads_for(static_cast<double>(entries) * (width + 1));
  parallel_for((size + kRows - 1) / kRows, threads, [&](Index task, int) {
    product.rows(task * kRows, std::min(size, (task + 1) * kRows));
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
