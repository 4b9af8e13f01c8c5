// A matrix in compressed rows whose entries are codes for a few values, times a block of vectors.
//
// Each kernel takes two arrays of numbers, and then the row starts, the columns and the codes.

#include <algorithm>
#include <vector>

#include "kernel.h"

namespace qbox {
namespace {

constexpr Index kRows = 512;  // of one task
constexpr Index kAhead = 48;  // entries, by which rows of the block are fetched early
constexpr Index kCachedBytes = 1 << 22;

template <class Code>
struct Table {
  explicit Table(const Call& call)
      : rows(call[2].size() - 1),
        starts(call[2].data<Index>()),
        columns(call[3].data<std::int32_t>()),
        codes(call[4].data<Code>()) {
    require(starts[rows] <= std::min(call[3].size(), call[4].size()), "a row ends too late");
  }

  Index rows;
  const Index* starts;
  const std::int32_t* columns;
  const Code* codes;
};

// kWidth columns of some rows. A row of the block and of the result holds `stride` numbers.
template <int kWidth, class T, class Code, class Stride>
void some_columns(const Table<Code>& table, Index first, Index last, const T* values,
                  const T* block, T* result, Stride stride, bool fetches) {
  const Index final_entry = table.starts[table.rows] - kAhead;
  for (Index row = first; row < last; ++row) {
    T sums[kWidth] = {};
    const Index end = table.starts[row + 1];
    const bool ahead = fetches && end <= final_entry;
    for (Index entry = table.starts[row]; entry < end; ++entry) {
      if (ahead) __builtin_prefetch(block + table.columns[entry + kAhead] * Index{stride}, 0, 2);
      const T value = values[table.codes[entry]];
      const T* source = block + table.columns[entry] * Index{stride};
      for (int k = 0; k < kWidth; ++k) sums[k] += value * source[k];
    }
    std::copy_n(sums, kWidth, result + row * stride);
  }
}

// The arrays are the block and the values.
template <class T, class Code>
void multiply(const Call& call) {
  const Table<Code> table(call);
  const Index width = call.result.shape[1];
  require(call.result.shape[0] == table.rows && call[0].shape[1] == width, "the shapes differ");
  const T *block = call[0].data<T>(), *values = call[1].data<T>();
  T* result = call.result.data<T>();
  const bool fetches = call[0].size() * Index{sizeof(T)} > kCachedBytes;
  const int threads = threads_for(static_cast<double>(table.starts[table.rows]) * (width + 1));
  parallel_for((table.rows + kRows - 1) / kRows, threads, [&](Index task, int) {
    const Index first = task * kRows, last = std::min(first + kRows, table.rows);
    if (width == 1) {
      const std::integral_constant<Index, 1> one;
      return some_columns<1>(table, first, last, values, block, result, one, fetches);
    }
    Index k = 0;
    for (; k + 4 <= width; k += 4) {
      some_columns<4>(table, first, last, values, block + k, result + k, width, fetches);
    }
    for (; k + 2 <= width; k += 2) {
      some_columns<2>(table, first, last, values, block + k, result + k, width, fetches);
    }
    if (k < width)
      some_columns<1>(table, first, last, values, block + k, result + k, width, fetches);
  });
}

// The same for the transposed matrix, whose product is added to what the result holds.
template <class T, class Code>
void scatter(const Call& call) {
  const Table<Code> table(call);
  const Index width = call.result.shape[1];
  require(call[0].size() == table.rows * width, "the shapes differ");
  const T *block = call[0].data<T>(), *values = call[1].data<T>();
  T* result = call.result.data<T>();
  for (Index row = 0; row < table.rows; ++row, block += width) {
    for (Index entry = table.starts[row]; entry < table.starts[row + 1]; ++entry) {
      const T value = values[table.codes[entry]];
      for (Index k = 0; k < width; ++k)
        result[table.columns[entry] * width + k] += value * block[k];
    }
  }
}

// For each code, the sum of left[row] . right[column] over its entries, with no conjugate. The rows
// are cut into a fixed number of parts, so that the sums do not depend on the threads.
template <class T, class Code>
void histogram(const Call& call) {
  const Table<Code> table(call);
  const Index width = call[0].shape[1], count = call.result.size();
  require(call[0].shape[0] == table.rows && call[1].shape[1] == width, "the shapes differ");
  const T *left = call[0].data<T>(), *right = call[1].data<T>();
  const Index entries = table.starts[table.rows];
  const Index parts = std::clamp<Index>(entries / (16 * count + 4096), 1, 64);
  std::vector<T> sums(parts * count);
  parallel_for(parts, threads_for(2.0 * entries * width), [&](Index part, int) {
    for (Index row = table.rows * part / parts; row < table.rows * (part + 1) / parts; ++row) {
      for (Index entry = table.starts[row]; entry < table.starts[row + 1]; ++entry) {
        const T* source = right + table.columns[entry] * width;
        T sum{};
        for (Index k = 0; k < width; ++k) sum += left[row * width + k] * source[k];
        sums[part * count + table.codes[entry]] += sum;
      }
    }
  });
  T* result = call.result.data<T>();
  std::fill_n(result, count, T{});
  for (Index k = 0; k < parts * count; ++k) result[k % count] += sums[k];
}

// Calls work(T{}, Code{}) with the types of the numbers and of the codes.
template <class Work>
void with_types(const Call& call, const Work& work) {
  const auto with_number = [&](auto number) {
    call[4].holds<std::uint16_t>() ? work(number, std::uint16_t{}) : work(number, std::int32_t{});
  };
  call.result.holds<double>() ? with_number(double{}) : with_number(Complex{});
}

void coded(const Call& call) {
  with_types(call, [&](auto t, auto code) { multiply<decltype(t), decltype(code)>(call); });
}

void coded_transposed(const Call& call) {
  with_types(call, [&](auto t, auto code) { scatter<decltype(t), decltype(code)>(call); });
}

void coded_histogram(const Call& call) {
  with_types(call, [&](auto t, auto code) { histogram<decltype(t), decltype(code)>(call); });
}

}  // namespace
}  // namespace qbox

QBOX_KERNEL(coded, qbox::coded)
QBOX_KERNEL(coded_transposed, qbox::coded_transposed)
QBOX_KERNEL(coded_histogram, qbox::coded_histogram)
