// The product with a sum of A (x) B, for A left of a cut through the sites and B right of it.
//
// A vector is one row for each left configuration. manybody/tables.py describes the two parts of
// the sum, and manybody/product.py packs them in the order in which Tables reads them.

#include <algorithm>
#include <numeric>
#include <vector>

#include "kernel.h"

namespace qbox {
namespace {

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

// The sparse matrices of one part, with their values for these coefficients.
template <class T>
struct Entries {
  Span<Int> starts, columns, groups;
  std::vector<T> values;

  Entries(Reader<T>& reader, const T* coefficients)
      : starts(reader.integers()), columns(reader.integers()), groups(reader.integers()) {
    const Span<Int> firsts = reader.integers(), words = reader.integers();
    const Span<T> weights = reader.numbers();
    values.resize(columns.size);
    for (Index entry = 0; entry < columns.size; ++entry) {
      T sum{};
      for (Index k = firsts[entry]; k < firsts[entry + 1]; ++k) {
        sum += weights[k] * coefficients[words[k]];
      }
      values[entry] = sum;
    }
  }
};

std::vector<Index> running_sum(Span<Int> lengths) {
  std::vector<Index> starts(lengths.size + 1);
  for (Index k = 0; k < lengths.size; ++k) starts[k + 1] = starts[k] + lengths[k];
  return starts;
}

template <class T>
struct Tables {
  Reader<T> reader;
  const T* coefficients;
  // Where each row starts in the block that is multiplied, and in the result.
  std::vector<Index> sources = running_sum(reader.integers());
  std::vector<Index> targets = running_sum(reader.integers());
  // The rows of the result, by their charges; and the right configurations of each such class.
  Span<Int> rows = reader.integers(), row_bounds = reader.integers(), bounds = reader.integers();
  // The part across rows. For each group and class, its right monomial has a list of elements.
  // In a run, both their rows and their columns are consecutive.
  Entries<T> across{reader, coefficients};
  Span<Int> lists = reader.integers(), is_run = reader.integers();
  Span<Int> to = reader.integers(), from = reader.integers();
  Span<T> factors = reader.numbers();
  // The part within rows. For each row: the same one in the source or -1, and each group's factor.
  Entries<T> within{reader, coefficients};
  Span<Int> twins = reader.integers();
  Span<T> scales = reader.numbers();
};

template <class T>
struct Workspace {
  std::vector<Pack<T>> sources, results, scales;
  std::vector<T> sum;
};

// One block of vectors, of `width` columns. Each row of the result is written by one thread.
template <class T>
struct Product {
  static constexpr int kWidth = Pack<T>::kWidth;
  const Tables<T>& tables;
  const T* block;
  T* result;
  Index width;

  const T* source(Index row) const { return block + width * tables.sources[row]; }
  T* target(Index row) const { return result + width * tables.targets[row]; }
  Index source_length(Index row) const { return tables.sources[row + 1] - tables.sources[row]; }

  // Rows with the same charges share their right matrices, so SIMD lanes run over rows and columns.
  void set_within(Index charges, const Int* rows, Index count, Workspace<T>& work) const {
    const auto& part = tables.within;
    const Index first = tables.bounds[charges], length = tables.bounds[charges + 1] - first;
    const Int* starts = &part.starts[first];
    const Int twin = tables.twins[rows[0]];
    if (twin < 0 || starts[0] == starts[length]) {
      for (Index k = 0; k < count; ++k) std::fill_n(target(rows[k]), length * width, T{});
      return;
    }
    const Index groups = tables.scales.size / tables.twins.size, available = source_length(twin);
    Pack<T>* sources = at_least(work.sources, available);
    Pack<T>* results = at_least(work.results, length);
    Pack<T>* scales = at_least(work.scales, groups);
    for (Index done = 0; done < count * width; done += kWidth) {
      const T* in[kWidth];
      T* out[kWidth];
      for (int lane = 0; lane < kWidth; ++lane) {  // spare lanes repeat the last one
        const Index place = std::min(done + lane, count * width - 1), row = rows[place / width];
        in[lane] = source(tables.twins[row]) + place % width;
        out[lane] = target(row) + place % width;
        for (Index g = 0; g < groups; ++g) scales[g].set(lane, tables.scales[row * groups + g]);
      }
      for (Index r = 0; r < available; ++r) {
        for (int lane = 0; lane < kWidth; ++lane) sources[r].set(lane, in[lane][r * width]);
      }
      const Int *columns = part.columns.data, *group = part.groups.data;
      const T* values = part.values.data();
      for (Index r = 0; r < length; ++r) {
        Pack<T> sum{};
        for (Index k = starts[r], end = starts[r + 1]; k < end; ++k) {
          sum.add(values[k], scales[group[k]].times(sources[columns[k]]));
        }
        results[r] = sum;
      }
      for (Index r = 0; r < length; ++r) {
        for (int lane = 0; lane < kWidth; ++lane) out[lane][r * width] = results[r].get(lane);
      }
    }
  }

  void add_across(Index charges, Index row, Workspace<T>& work) const {
    const auto& part = tables.across;
    T* __restrict out = target(row);
    for (Index k = part.starts[row], last = part.starts[row + 1], end; k < last; k = end) {
      const Index group = part.groups[k], length = source_length(part.columns[k]) * width;
      for (end = k + 1; end < last && part.groups[end] == group;) ++end;
      if (group == 0) {
        add_rows(k, end, out, length);
        continue;
      }
      const Index number = group * (tables.bounds.size - 1) + charges;
      const Int* list = &tables.lists[number];
      const T* in = source(part.columns[k]);
      T value = part.values[k];
      if (end > k + 1) {  // adding whole rows first leaves one indirect pass
        T* sum = at_least(work.sum, length);
        std::fill_n(sum, length, T{});
        add_rows(k, end, sum, length);
        in = sum, value = 1;
      }
      if (value == T{}) continue;
      const T* factors = tables.factors.data + list[0];
      const Int *to = tables.to.data + list[0], *from = tables.from.data + list[0];
      const Index count = list[1] - list[0];
      if (width > 1) {
        for (Index p = 0; p < count; ++p) {
          add_row(value * factors[p], in + from[p] * width, out + to[p] * width, width);
        }
      } else if (count && tables.is_run[number]) {
        for (Index p = 0, a = to[0], b = from[0]; p < count; ++p) {
          out[a + p] += value * factors[p] * in[b + p];
        }
      } else {
        for (Index p = 0; p < count; ++p) out[to[p]] += value * factors[p] * in[from[p]];
      }
    }
  }

  // The rows that some entries name, times their values: four in each pass.
  void add_rows(Index begin, Index end, T* __restrict out, Index length) const {
    const T* in[4];
    T values[4];
    int held = 0;
    for (Index k = begin; k < end; ++k) {
      values[held] = tables.across.values[k], in[held] = source(tables.across.columns[k]);
      if (values[held] == T{} || ++held < 4) continue;
      for (Index p = 0; p < length; ++p) {
        out[p] += values[0] * in[0][p] + values[1] * in[1][p] + values[2] * in[2][p] +
                  values[3] * in[3][p];
      }
      held = 0;
    }
    if (held >= 2) {
      for (Index p = 0; p < length; ++p) out[p] += values[0] * in[0][p] + values[1] * in[1][p];
    }
    if (held % 2) add_row(values[held - 1], in[held - 1], out, length);
  }

  static void add_row(T value, const T* in, T* __restrict out, Index length) {
    for (Index p = 0; p < length; ++p) out[p] += value * in[p];
  }

  template <class Item>
  static Item* at_least(std::vector<Item>& items, Index count) {
    if (static_cast<Index>(items.size()) < count) items.resize(count);
    return items.data();
  }
};

struct Task {
  Index charges, first, count;
};

// The arguments are the block, the coefficients, and the integers and numbers of the tables. A
// block has shape (n, k), or (blocks, n, k).
template <class T>
void multiply(const Call& call) {
  const Buffer &block = call[0], &result = call.result;
  const Tables<T> tables{{call[2].data<Int>(), call[3].data<T>()}, call[1].data<T>()};
  const Index width = block.shape[block.rank - 1], blocks = block.rank == 3 ? block.shape[0] : 1;
  const Index read = tables.sources.back() * width, written = tables.targets.back() * width;
  require(block.size() == blocks * read && result.size() == blocks * written,
          "the block does not fit the tables");
  if (!result.size()) return;

  // A task is the fewest rows that fill the lanes.
  const Index step = Pack<T>::kWidth / std::gcd<Index>(Pack<T>::kWidth, width);
  std::vector<Task> tasks;
  for (Index charges = 0; charges + 1 < tables.row_bounds.size; ++charges) {
    const Index end = tables.row_bounds[charges + 1];
    for (Index first = tables.row_bounds[charges]; first < end; first += step) {
      tasks.push_back({charges, first, std::min(step, end - first)});
    }
  }
  const double per_state = 2 + double(tables.across.columns.size) / tables.rows.size +
                           double(tables.within.columns.size) / tables.within.starts.size;
  const int threads = threads_for(2 * per_state * result.size());
  std::vector<Workspace<T>> workspaces(threads);
  const Index count = tasks.size();
  parallel_for(blocks * count, threads, [&](Index number, int thread) {
    const auto [charges, first, rows] = tasks[number % count];
    const Product<T> product{tables, block.data<T>() + number / count * read,
                             result.data<T>() + number / count * written, width};
    product.set_within(charges, &tables.rows[first], rows, workspaces[thread]);
    for (Index k = first; k < first + rows; ++k) {
      product.add_across(charges, tables.rows[k], workspaces[thread]);
    }
  });
}

void lattice(const Call& call) {
  if (call.result.holds<double>()) return multiply<double>(call);
  if (call.result.holds<float>()) return multiply<float>(call);
  if (call.result.holds<Complex>()) return multiply<Complex>(call);
  multiply<std::complex<float>>(call);
}

}  // namespace
}  // namespace qbox

QBOX_KERNEL(lattice, qbox::lattice)
