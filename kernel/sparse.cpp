// A matrix in compressed rows (CSR): its product with a block of vectors, and its symmetry.

#include <algorithm>
#include <cmath>

#include "kernel.h"
#include "prefetch.h"

namespace qbox {
namespace {

constexpr Index kRows = 512;  // of one task: their entries stay in the cache for a wide block
constexpr int kMostColumns = 8;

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

using Hash = std::uint64_t;

Hash mixed(Hash bits) {
  bits = (bits ^ bits >> 32) * 0xD6E8FEB86659FD93;
  bits = (bits ^ bits >> 32) * 0xD6E8FEB86659FD93;
  return bits ^ bits >> 32;
}

Hash with_number(Hash hash, double number) {
  Hash bits;
  number += 0.0;  // -0 is 0
  std::memcpy(&bits, &number, sizeof bits);
  return mixed(hash ^ bits);
}

// Whether a square matrix is finite, and stored exactly as its adjoint. The arguments are its
// values, columns and row starts. Each entry adds the hash of its place and value, and takes away
// that of its mirror image, so a difference escapes about once in 2^64.
template <class T, class I>
void mirrored(const Call& call) {
  const Index size = call[2].size() - 1;
  const T* values = call[0].data<T>();
  const I *columns = call[1].data<I>(), *starts = call[2].data<I>();
  require(starts[size] <= std::min(call[0].size(), call[1].size()),
          "a row ends beyond the entries");
  std::atomic<Hash> total{0};
  std::atomic<bool> sound{true};
  parallel_for((size + kRows - 1) / kRows, threads_for(4.0 * starts[size]), [&](Index task, int) {
    Hash sum = 0;
    bool finite = true, real_diagonal = true;
    for (Index row = task * kRows; row < std::min(size, (task + 1) * kRows); ++row) {
      for (Index entry = starts[row], end = starts[row + 1]; entry < end; ++entry) {
        const Index column = columns[entry], side = (column > row) - (column < row);
        const Hash place = static_cast<Hash>(std::min(row, column)) * size + std::max(row, column);
        Hash hash = with_number(mixed(place), std::real(values[entry]));
        finite &= std::isfinite(std::real(values[entry]));
        if constexpr (!std::is_floating_point_v<T>) {
          hash = with_number(hash, side * values[entry].imag());
          finite &= std::isfinite(values[entry].imag());
          real_diagonal &= side || values[entry].imag() == 0;
        }
        sum += side * hash;
      }
    }
    total += sum;
    if (!(finite && real_diagonal)) sound = false;
  });
  *call.result.data<bool>() = sound && total == 0;
}

// Calls work(T{}, I{}) with the types of the values and of the columns.
template <class Work>
void with_types(const Buffer& values, const Buffer& columns, const Work& work) {
  const auto with_value = [&](auto value) {
    columns.holds<std::int32_t>() ? work(value, std::int32_t{}) : work(value, Index{});
  };
  if (values.holds<double>()) return with_value(double{});
  if (values.holds<float>()) return with_value(float{});
  if (values.holds<Complex>()) return with_value(Complex{});
  with_value(std::complex<float>{});
}

void sparse(const Call& call) {
  with_types(call[1], call[2], [&](auto t, auto i) { multiply<decltype(t), decltype(i)>(call); });
}

void hermitian(const Call& call) {
  with_types(call[0], call[1], [&](auto t, auto i) { mirrored<decltype(t), decltype(i)>(call); });
}

}  // namespace
}  // namespace qbox

QBOX_KERNEL(sparse, qbox::sparse)
QBOX_KERNEL(hermitian, qbox::hermitian)
