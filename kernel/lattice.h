// The tables of a sum of A (x) B, for A left of a cut through the sites and B right of it.
//
// A vector is one row for each left configuration. manybody/tables.py describes the two parts of
// the sum, and manybody/product.py packs them in the order in which Tables reads them.

#pragma once

#include <algorithm>
#include <numeric>
#include <vector>

#include "kernel.h"

namespace qbox::lattice {

using Int = std::int32_t;

// Two SIMD registers, which hold one element of each of several rows.
template <class T>
struct Pack {
  typedef T Register __attribute__((vector_size(sizeof(Lanes))));
  static constexpr int kHalf = sizeof(Register) / sizeof(T), kWidth = 2 * kHalf;
  Register low, high;

  void set(int lane, T value) { reinterpret_cast<T*>(this)[lane] = value; }
  T get(int lane) const { return reinterpret_cast<const T*>(this)[lane]; }
  Pack times(const Pack& other) const { return {low * other.low, high * other.high}; }
  void add(T factor, const Pack& other) {
    low += factor * other.low;
    high += factor * other.high;
  }
};

template <class R>
struct Pack<std::complex<R>> {
  typedef R Register __attribute__((vector_size(sizeof(Lanes))));
  static constexpr int kWidth = sizeof(Register) / sizeof(R);
  Register real, imag;

  void set(int lane, std::complex<R> value) {
    reinterpret_cast<R*>(this)[lane] = value.real();
    reinterpret_cast<R*>(this)[kWidth + lane] = value.imag();
  }
  std::complex<R> get(int lane) const {
    return {reinterpret_cast<const R*>(this)[lane],
            reinterpret_cast<const R*>(this)[kWidth + lane]};
  }
  Pack times(const Pack& other) const {
    return {real * other.real - imag * other.imag, real * other.imag + imag * other.real};
  }
  void add(std::complex<R> factor, const Pack& other) {
    real += factor.real() * other.real - factor.imag() * other.imag;
    imag += factor.real() * other.imag + factor.imag() * other.real;
  }
};

template <class T>
struct Span {
  const T* data;
  Index size;
  const T& operator[](Index k) const { return data[k]; }
};

// Hands out the arrays that were joined into two. The length of each stands among the integers.
template <class T>
struct Reader {
  const Int* next_integer;
  const T* next_number;

  Span<Int> integers() {
    const Span<Int> span{next_integer + 1, *next_integer};
    next_integer += span.size + 1;
    return span;
  }
  Span<T> numbers() {
    const Span<T> span{next_number, *next_integer++};
    next_number += span.size;
    return span;
  }
};

// The sparse matrices of one part. The value of an entry is a weighted sum of coefficients.
template <class T>
struct Entries {
  Span<Int> starts, columns, groups, firsts, words;
  Span<T> weights;

  explicit Entries(Reader<T>& reader)
      : starts(reader.integers()),
        columns(reader.integers()),
        groups(reader.integers()),
        firsts(reader.integers()),
        words(reader.integers()),
        weights(reader.numbers()) {}

  std::vector<T> values(const T* coefficients) const {
    std::vector<T> values(columns.size);
    for (Index entry = 0; entry < columns.size; ++entry) {
      T sum{};
      for (Index k = firsts[entry]; k < firsts[entry + 1]; ++k) {
        sum += weights[k] * coefficients[words[k]];
      }
      values[entry] = sum;
    }
    return values;
  }
};

// Some rows of the result with the same charges. They share their right matrices.
struct Task {
  Index charges;
  Span<Int> rows;
};

inline std::vector<Index> running_sum(Span<Int> lengths) {
  std::vector<Index> starts(lengths.size + 1);
  for (Index k = 0; k < lengths.size; ++k) starts[k + 1] = starts[k] + lengths[k];
  return starts;
}

template <class T>
struct Tables {
  Reader<T> reader;
  // Where each row starts in the block that is multiplied, and in the result.
  std::vector<Index> sources = running_sum(reader.integers());
  std::vector<Index> targets = running_sum(reader.integers());
  // The rows of the result, by their charges; and the right configurations of each such class.
  Span<Int> rows = reader.integers(), row_bounds = reader.integers(), bounds = reader.integers();
  // The part across rows. For each group and class, its right monomial has a list of elements.
  // In a run, both their rows and their columns are consecutive.
  Entries<T> across{reader};
  Span<Int> lists = reader.integers(), is_run = reader.integers();
  Span<Int> to = reader.integers(), from = reader.integers();
  Span<T> factors = reader.numbers();
  // The part within rows. For each row: the same one in the source or -1, and each group's factor.
  Entries<T> within{reader};
  Span<Int> twins = reader.integers();
  Span<T> scales = reader.numbers();

  // Each has the fewest rows that fill the lanes, for a block of this width.
  std::vector<Task> tasks(Index width) const {
    const Index step = Pack<T>::kWidth / std::gcd<Index>(Pack<T>::kWidth, width);
    std::vector<Task> tasks;
    for (Index charges = 0; charges + 1 < row_bounds.size; ++charges) {
      for (Index k = row_bounds[charges], end = row_bounds[charges + 1]; k < end; k += step) {
        tasks.push_back({charges, {&rows[k], std::min(step, end - k)}});
      }
    }
    return tasks;
  }

  int threads(Index columns) const {
    const double per_state = 2 + double(across.columns.size) / rows.size +
                             double(within.columns.size) / within.starts.size;
    return threads_for(2 * per_state * targets.back() * columns);
  }

  Index length(Index charges) const { return bounds[charges + 1] - bounds[charges]; }
  Index source_length(Index row) const { return sources[row + 1] - sources[row]; }
  Index list(Index group, Index charges) const { return group * (bounds.size - 1) + charges; }

  bool acts_within(const Task& task) const {
    return twins[task.rows[0]] >= 0 &&
           within.starts[bounds[task.charges]] < within.starts[bounds[task.charges + 1]];
  }
};

template <class Item>
Item* at_least(std::vector<Item>& items, Index count) {
  if (static_cast<Index>(items.size()) < count) items.resize(count);
  return items.data();
}

// Rows and columns of a task, turned so that the SIMD lanes run over them.
template <class T>
struct Tile {
  static constexpr int kWidth = Pack<T>::kWidth;
  std::vector<Pack<T>> sources, targets, scales;
  Index places[kWidth];  // where each lane starts in the result

  // Fills the sources and scales, from lane `done` of the task on. Spare lanes repeat the last.
  void load(const Tables<T>& tables, const Task& task, const T* block, Index width, Index done) {
    const Index groups = tables.scales.size / tables.twins.size;
    const Index length = tables.source_length(tables.twins[task.rows[0]]);
    at_least(targets, tables.length(task.charges)), at_least(scales, groups);
    Index starts[kWidth];
    for (int lane = 0; lane < kWidth; ++lane) {
      const Index k = std::min(done + lane, task.rows.size * width - 1), row = task.rows[k / width];
      starts[lane] = tables.sources[tables.twins[row]] * width + k % width;
      places[lane] = tables.targets[row] * width + k % width;
      for (Index g = 0; g < groups; ++g) scales[g].set(lane, tables.scales[row * groups + g]);
    }
    gather(block, starts, width, length, at_least(sources, length));
  }

  static void gather(const T* block, const Index* starts, Index width, Index length,
                     Pack<T>* __restrict to) {
    for (Index r = 0; r < length; ++r) {
      for (int lane = 0; lane < kWidth; ++lane) to[r].set(lane, block[starts[lane] + r * width]);
    }
  }
};

// Calls run with a zero of the type that the buffer holds.
template <class Run>
void with_type_of(const Buffer& buffer, const Run& run) {
  if (buffer.holds<double>()) return run(double{});
  if (buffer.holds<float>()) return run(float{});
  if (buffer.holds<Complex>()) return run(Complex{});
  run(std::complex<float>{});
}

}  // namespace qbox::lattice
