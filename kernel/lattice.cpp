// The product of a lattice operator with blocks of vectors.

#include "lattice.h"

namespace qbox::lattice {
namespace {

// One block, of `width` columns. Each row of the result is written by one thread.
// Inlined into one function, the loops below would run out of registers.
template <class T>
struct Product {
  const Tables<T>& tables;
  const T *across, *within;  // the values of the entries
  const T* block;
  T* result;
  Index width;

  const T* source(Index row) const { return block + width * tables.sources[row]; }
  T* target(Index row) const { return result + width * tables.targets[row]; }

  [[gnu::noinline]] void set_within(const Task& task, Tile<T>& tile) const {
    const Index length = tables.length(task.charges);
    if (!tables.acts_within(task)) {
      for (Index k = 0; k < task.rows.size; ++k) {
        std::fill_n(target(task.rows[k]), length * width, T{});
      }
      return;
    }
    const Int* starts = &tables.within.starts[tables.bounds[task.charges]];
    const Int *columns = tables.within.columns.data, *groups = tables.within.groups.data;
    for (Index done = 0; done < task.rows.size * width; done += tile.kWidth) {
      tile.load(tables, task, block, width, done);
      const Pack<T>*sources = tile.sources.data(), *scales = tile.scales.data();
      Pack<T>* targets = tile.targets.data();
      for (Index r = 0; r < length; ++r) {
        Pack<T> sum{};
        for (Index k = starts[r], end = starts[r + 1]; k < end; ++k) {
          sum.add(within[k], scales[groups[k]].times(sources[columns[k]]));
        }
        targets[r] = sum;
      }
      for (Index r = 0; r < length; ++r) {
        for (int lane = 0; lane < tile.kWidth; ++lane) {
          result[tile.places[lane] + r * width] = targets[r].get(lane);
        }
      }
    }
  }

  [[gnu::noinline]] void add_across(Index charges, Index row, std::vector<T>& spare) const {
    const auto& part = tables.across;
    T* __restrict out = target(row);
    for (Index k = part.starts[row], last = part.starts[row + 1], end; k < last; k = end) {
      const Index group = part.groups[k], length = tables.source_length(part.columns[k]) * width;
      for (end = k + 1; end < last && part.groups[end] == group;) ++end;
      if (group == 0) {
        add_rows(k, end, out, length);
        continue;
      }
      const Index number = tables.list(group, charges);
      const Int* list = &tables.lists[number];
      const T* in = source(part.columns[k]);
      T value = across[k];
      if (end > k + 1) {  // adding whole rows first leaves one indirect pass
        T* sum = at_least(spare, length);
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
  [[gnu::noinline]] void add_rows(Index begin, Index end, T* __restrict out, Index length) const {
    const T* in[4];
    T values[4];
    int held = 0;
    for (Index k = begin; k < end; ++k) {
      values[held] = across[k], in[held] = source(tables.across.columns[k]);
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
};

// The arguments are the block, the coefficients, and the integers and numbers of the tables. A
// block has shape (n, k), or (blocks, n, k).
template <class T>
void multiply(const Call& call) {
  const Buffer &block = call[0], &result = call.result;
  const Tables<T> tables{{call[2].data<Int>(), call[3].data<T>()}};
  const Index width = block.shape[block.rank - 1], blocks = block.rank == 3 ? block.shape[0] : 1;
  const Index read = tables.sources.back() * width, written = tables.targets.back() * width;
  require(block.size() == blocks * read && result.size() == blocks * written,
          "the block does not fit the tables");
  if (!result.size()) return;

  const std::vector<T> across = tables.across.values(call[1].data<T>());
  const std::vector<T> within = tables.within.values(call[1].data<T>());
  const std::vector<Task> tasks = tables.tasks(width);
  const Index count = tasks.size();
  const int threads = tables.threads(blocks * width);
  struct alignas(64) Workspace {
    Tile<T> tile;
    std::vector<T> spare;
  };
  std::vector<Workspace> work(threads);
  parallel_for(blocks * count, threads, [&](Index number, int thread) {
    const Task& task = tasks[number % count];
    const T* in = block.data<T>() + number / count * read;
    T* out = result.data<T>() + number / count * written;
    const Product<T> product{tables, across.data(), within.data(), in, out, width};
    product.set_within(task, work[thread].tile);
    for (Index k = 0; k < task.rows.size; ++k) {
      product.add_across(task.charges, task.rows[k], work[thread].spare);
    }
  });
}

void product(const Call& call) {
  with_type_of(call.result, [&](auto zero) { multiply<decltype(zero)>(call); });
}

}  // namespace
}  // namespace qbox::lattice

QBOX_KERNEL(lattice, qbox::lattice::product)
