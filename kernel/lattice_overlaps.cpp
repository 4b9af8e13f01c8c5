// The sum of Y * (W X) over all elements, for each word W of a lattice operator. That is the
// gradient with respect to its coefficients, at the cost of a few products.

#include "lattice.h"

namespace qbox::lattice {
namespace {

// What one thread has summed for each entry of the tables.
template <class T>
struct alignas(64) Overlaps {
  const Tables<T>& tables;
  const T *left, *right;  // Y and X
  Index width;
  std::vector<T> within = std::vector<T>(tables.within.columns.size);
  Tile<T> tile{};

  void add_within(const Task& task) {
    if (!tables.acts_within(task)) return;
    const auto& part = tables.within;
    const Int* starts = &part.starts[tables.bounds[task.charges]];
    const Index length = tables.length(task.charges), lanes = task.rows.size * width;
    for (Index done = 0; done < lanes; done += tile.kWidth) {
      tile.load(tables, task, right, width, done);
      tile.gather(left, tile.places, width, length, tile.targets.data());
      for (Index lane = lanes - done; lane < tile.kWidth; ++lane) {  // these count for nothing
        for (auto& scale : tile.scales) scale.set(lane, T{});
      }
      for (Index r = 0; r < length; ++r) {
        for (Index k = starts[r]; k < starts[r + 1]; ++k) {
          const Pack<T> moved = tile.scales[part.groups[k]].times(tile.sources[part.columns[k]]);
          const Pack<T> terms = moved.times(tile.targets[r]);
          T sum{};
          for (int lane = 0; lane < tile.kWidth; ++lane) sum += terms.get(lane);
          within[k] += sum;
        }
      }
    }
  }

  // An entry of this part belongs to one row, so all threads can write to the same sums.
  void set_across(Index charges, Index row, T* sums) const {
    const auto& part = tables.across;
    const T* y = left + width * tables.targets[row];
    for (Index k = part.starts[row]; k < part.starts[row + 1]; ++k) {
      const T* x = right + width * tables.sources[part.columns[k]];
      const Int* list = &tables.lists[tables.list(part.groups[k], charges)];
      T sum{};
      for (Index p = list[0]; p < list[1]; ++p) {
        const T *to = y + tables.to[p] * width, *from = x + tables.from[p] * width;
        sum += tables.factors[p] *
               (width == 1 ? *to * *from : std::inner_product(to, to + width, from, T{}));
      }
      sums[k] = sum;
    }
  }
};

// The transpose of Entries::values.
template <class T>
void add_to_words(const Entries<T>& part, const std::vector<T>& sums, T* words, Index stride) {
  for (Index entry = 0; entry < part.columns.size; ++entry) {
    for (Index k = part.firsts[entry]; k < part.firsts[entry + 1]; ++k) {
      words[part.words[k] * stride] += part.weights[k] * sums[entry];
    }
  }
}

// The arguments are m blocks Y, flattened into the columns of one array; X, of shape (n, k); and
// the integers and numbers of the tables. The result has shape (words, m).
template <class T>
void contract(const Call& call) {
  const Tables<T> tables{{call[2].data<Int>(), call[3].data<T>()}};
  const Index width = call[1].shape[1], count = call[0].shape[1], size = call[0].shape[0];
  require(call[1].shape[0] == tables.sources.back() && size == tables.targets.back() * width,
          "the blocks do not fit the tables");
  T* result = call.result.data<T>();
  std::fill_n(result, call.result.size(), T{});
  const std::vector<Task> tasks = tables.tasks(width);
  const int threads = tables.threads(width);
  std::vector<T> column(count > 1 ? size : 0), across(tables.across.columns.size);
  for (Index m = 0; size && m < count; ++m) {
    const T* left = call[0].data<T>();
    if (count > 1) {
      for (Index k = 0; k < size; ++k) column[k] = left[k * count + m];
      left = column.data();
    }
    std::vector<Overlaps<T>> sums(threads, {tables, left, call[1].data<T>(), width});
    // Each thread has fixed tasks, so that a gradient is rounded alike in every run.
    on_threads(threads, [&](int thread) {
      for (std::size_t t = thread; t < tasks.size(); t += threads) {
        sums[thread].add_within(tasks[t]);
        for (Index k = 0; k < tasks[t].rows.size; ++k) {
          sums[thread].set_across(tasks[t].charges, tasks[t].rows[k], across.data());
        }
      }
    });
    add_to_words(tables.across, across, result + m, count);
    for (const auto& own : sums) add_to_words(tables.within, own.within, result + m, count);
  }
}

void overlaps(const Call& call) {
  with_type_of(call.result, [&](auto zero) { contract<decltype(zero)>(call); });
}

}  // namespace
}  // namespace qbox::lattice

QBOX_KERNEL(lattice_overlaps, qbox::lattice::overlaps)
