// The product with a two-body Hamiltonian of two species. manybody/pair_tables.py explains the
// scheme and the tables.
//
// A tile is a few outer remainders, side by side in the lanes of a line. Its amplitudes are copied
// into lines; each inner remainder multiplies some of those by a block of elements; and the
// resulting lines are added to the product.

#include <algorithm>
#include <cstdlib>
#include <memory>
#include <thread>
#include <vector>

#include "kernel.h"

namespace qbox {
namespace {

using Table = const std::int32_t*;
using Columns = std::vector<std::int32_t>;

constexpr int kWidth = 2 * kLanes;  // the numbers in a line
constexpr int kRows = 6;            // so that the sums fill 12 of the 16 registers
constexpr Index kLinesPerTask = 4096;

struct alignas(2 * sizeof(Lanes)) Line {
  Lanes low, high;
};

struct Side {
  static constexpr int kTables = 6;

  Side(const Call& call, Index first)
      : made(call[first].data<std::int32_t>()),
        place(call[first + 1].data<std::int32_t>()),
        target(call[first + 2].data<std::int32_t>()),
        counts(call[first + 3].data<std::int32_t>()),
        starts(call[first + 4].data<std::int32_t>()),
        base(call[first + 5].data<std::int32_t>()),
        groups(call[first].shape[0]),
        moves(call[first].shape[1]),
        kinds(call[first + 4].size() - 1) {}

  Table made, place, target, counts, starts, base;
  Index groups, moves, kinds;
};

// The pairs of a block, in sets between which every element is zero. A point group gives such sets.
std::vector<Columns> uncoupled_sets(const double* elements, Index stride, Table pairs) {
  Columns rest;
  for (std::int32_t k = 0; k < stride && pairs[2 * k] >= 0; ++k) rest.push_back(k);
  std::vector<Columns> sets;
  while (!rest.empty()) {
    Columns set{rest.back()};
    rest.pop_back();
    for (std::size_t k = 0; k < set.size() && !rest.empty(); ++k) {
      const auto coupled = std::partition(rest.begin(), rest.end(), [&](Index other) {
        return elements[set[k] * stride + other] == 0 && elements[other * stride + set[k]] == 0;
      });
      set.insert(set.end(), coupled, rest.end());
      rest.erase(coupled, rest.end());
    }
    std::sort(set.begin(), set.end());
    if (set.size() > 1 || elements[set[0] * (stride + 1)] != 0) sets.push_back(std::move(set));
  }
  return sets;
}

struct Part {
  static constexpr int kTables = 2 * Side::kTables + 6;  // the last two serve only the JAX form

  Part(const Call& call, Index first, const double* elements)
      : outer(call, first),
        inner(call, first + Side::kTables),
        offset(call[first + 2 * Side::kTables].data<std::int32_t>()),
        blocks(call[first + 2 * Side::kTables + 1].data<std::int32_t>()),
        pairs(call[first + 2 * Side::kTables + 2].data<std::int32_t>()),
        lines(call[first + 2 * Side::kTables + 3].data<std::int32_t>()),
        block_count(call[first + 2 * Side::kTables + 2].shape[0]),
        block_size(call[first + 2 * Side::kTables + 2].shape[1]),
        elements(elements),
        outer_moves(outer.moves > 1) {}

  void find_sets() {
    for (Index block = 0; block < block_count; ++block) {
      sets.push_back(uncoupled_sets(elements + block * block_size * block_size, block_size,
                                    pairs + 2 * block * block_size));
    }
  }

  Side outer, inner;
  Table offset, blocks, pairs, lines;
  Index block_count, block_size;
  const double* elements;
  bool outer_moves;                        // with only one move, each determinant has one remainder
  std::vector<std::vector<Columns>> sets;  // of each block
};

// The lines of one outer move and one kind of inner determinant.
struct Segment {
  Index move, kind, line;
};

// A pair of moves that can act within a tile and a group of inner remainders.
struct Pair {
  std::int32_t column, line, place;
};

// The same for one inner remainder. `code` is twice the line, plus 1 if the sign is negative.
struct Entry {
  std::uint32_t column, code;
};

// Where the members of a tile have the rows of a segment. One that has none gets the sign 0.
struct Rows {
  Index start[kWidth];
  double sign[kWidth];
  bool any;
};

// An array that is not initialised, and shares no cache line with what is allocated next.
template <class T>
std::unique_ptr<T[]> scratch(Index size) {
  return std::unique_ptr<T[]>(new T[size + 256 / sizeof(T)]);
}

// What one thread works in. It is allocated beforehand: a task that threw would stall the others.
struct alignas(128) Workspace {
  explicit Workspace(const std::vector<Part>& parts) {
    Index lines = kLinesPerTask, most_segments = 0, size = 1;
    for (const Part& part : parts) {
      lines = std::max<Index>(lines, *std::max_element(part.lines, part.lines + part.outer.groups));
      most_segments = std::max(most_segments, part.outer.moves * part.inner.kinds);
      size = std::max(size, part.block_size + 1);
    }
    in = scratch<Line>(lines);
    out = scratch<Line>(lines);
    amplitudes = scratch<Line>(size);
    entries = scratch<Entry>(size);
    pairs = scratch<Pair>(size);
    rows = scratch<Rows>(std::max(kLinesPerTask, std::min(lines, most_segments)));
    first_line = scratch<std::int32_t>(most_segments);
    segments.reserve(most_segments);
  }

  std::unique_ptr<Line[]> in, out, amplitudes;
  std::unique_ptr<Entry[]> entries;
  std::unique_ptr<Pair[]> pairs;
  std::unique_ptr<Rows[]> rows;                // by tile and segment
  std::unique_ptr<std::int32_t[]> first_line;  // by move and kind; -1 where the tile has none
  std::vector<Segment> segments;
};

constexpr double kSigns[] = {1, -1};

// Adds the rows of (block x amplitudes), from `first` on, to their lines.
template <int rows = kRows>
[[gnu::always_inline]] inline void multiply(const double* block, Index stride, const Entry* entries,
                                            const Line* amplitudes, int first, int count,
                                            Line* out) {
  // Fewer than four rows would wait for their own sums, so the last few are shared out evenly.
  for (; count - first == rows || count - first >= rows + std::min(rows - 1, 4); first += rows) {
    const double* row[rows];
    Lanes low[rows], high[rows];
#pragma GCC unroll 6
    for (int r = 0; r < rows; ++r) {
      row[r] = block + entries[first + r].column * stride;
      low[r] = high[r] = Lanes{};
      __builtin_prefetch(out + entries[first + r].code / 2, 1);
    }
    for (int j = 0; j < count; ++j) {
      const Lanes left = amplitudes[j].low, right = amplitudes[j].high;
      const Index column = entries[j].column;
#pragma GCC unroll 6
      for (int r = 0; r < rows; ++r) {
        low[r] += row[r][column] * left;
        high[r] += row[r][column] * right;
      }
    }
#pragma GCC unroll 6
    for (int r = 0; r < rows; ++r) {
      const std::uint32_t code = entries[first + r].code;
      out[code / 2].low += kSigns[code % 2] * low[r];
      out[code / 2].high += kSigns[code % 2] * high[r];
    }
  }
  if constexpr (rows > 1) {
    if (first < count) multiply<rows - 1>(block, stride, entries, amplitudes, first, count, out);
  }
}

// Lets one set of pairs act on a tile, for each inner remainder of a group.
void act_with(const Part& part, Index block, const Columns& set, Index group, Workspace& work,
              Line* out) {
  const Side& inner = part.inner;
  const Index size = part.block_size;
  const Line* const in = work.in.get();
  Pair* const pairs = work.pairs.get();
  Entry* const entries = work.entries.get();
  Line* const amplitudes = work.amplitudes.get();
  int pair_count = 0;
  for (const std::int32_t column : set) {
    Table moves = part.pairs + 2 * (block * size + column);
    const Index entry = group * inner.moves + moves[1], kind = inner.made[entry];
    const std::int32_t line = kind < 0 ? -1 : work.first_line[moves[0] * inner.kinds + kind];
    pairs[pair_count] = {column, line, inner.place[entry]};
    pair_count += line >= 0;
  }
  for (Index member = 0; pair_count && member < inner.counts[group]; ++member) {
    Table targets = inner.target + member;
    int count = 0;
    for (int k = 0; k < pair_count; ++k) {  // with no branch, which could not be predicted
      const std::int32_t target = targets[pairs[k].place];
      const std::uint32_t line = pairs[k].line + std::abs(target) - 1;
      entries[count] = {static_cast<std::uint32_t>(pairs[k].column), 2 * line + (target < 0)};
      count += target != 0;
    }
    for (int j = 0; j < count; ++j) {
      const Line& line = in[entries[j].code / 2];
      const double sign = kSigns[entries[j].code % 2];
      amplitudes[j] = {sign * line.low, sign * line.high};
    }
    multiply(part.elements + block * size * size, size, entries, amplitudes, 0, count, out);
  }
}

// From the workspace's lines of a tile in an outer group, to the lines `out`.
void act(const Part& part, Index outer, Workspace& work, Line* out) {
  for (Index inner = 0; inner < part.inner.groups; ++inner) {
    const Index block = part.blocks[outer * part.inner.groups + inner];
    if (block < 0) continue;
    for (const Columns& set : part.sets[block]) act_with(part, block, set, inner, work, out);
  }
}

// One part of H on `columns` adjacent columns of a block that has `stride` in all.
template <class Real, int columns>
class Pass {
 public:
  Pass(const Part& part, const Real* x, Real* y, Index stride)
      : part_(part), x_(x), y_(y), stride_(stride) {}

  void run(std::vector<Workspace>& workspaces) const {
    std::vector<Task> tasks;
    for (Index group = 0; group < part_.outer.groups; ++group) {
      if (!part_.lines[group]) continue;
      const Index step = kMembers * std::max<Index>(kLinesPerTask / part_.lines[group], 1);
      for (Index first = 0, count = part_.outer.counts[group]; first < count; first += step) {
        tasks.push_back({group, first, std::min(first + step, count)});
      }
    }
    // Tasks with outer moves add to the same rows. They take turns in each range of inner
    // determinants, in their own order, so the sums are the same with any number of threads.
    const Index threads = workspaces.size(), determinants = part_.inner.starts[part_.inner.kinds];
    const Index ranges = std::min(threads, determinants);
    std::vector<std::atomic<Index>> turns(ranges);
    parallel_for(tasks.size(), threads, [&](Index number, int thread) {
      compute(tasks[number], workspaces[thread]);
      if (!part_.outer_moves) return add(tasks[number], workspaces[thread], 0, determinants);
      for (Index range = 0; range < ranges; ++range) {
        while (turns[range].load(std::memory_order_acquire) != number) std::this_thread::yield();
        add(tasks[number], workspaces[thread], determinants * range / ranges,
            determinants * (range + 1) / ranges);
        turns[range].store(number + 1, std::memory_order_release);
      }
    });
  }

 private:
  static constexpr int kMembers = kWidth / columns;  // of a tile

  struct Task {
    Index group, first, stop;
  };

  void find_rows(const Task& task, Index first, const Segment& segment, Rows& rows) const {
    const Side& outer = part_.outer;
    const Index entry = task.group * outer.moves + segment.move, kind = outer.made[entry];
    const Index offset = part_.offset[kind * part_.inner.kinds + segment.kind];
    Table targets = outer.target + outer.place[entry], base = outer.base + outer.starts[kind];
    std::int32_t any = 0;
    for (int m = 0; m < kMembers; ++m) {
      // Idle lanes repeat the last member, so that they touch no rows of another task.
      const std::int32_t target = targets[std::min(first + m, task.stop - 1)];
      rows.start[m] = (base[std::abs(target) - (target != 0)] + offset) * stride_;
      rows.sign[m] = (first + m < task.stop) * ((target > 0) - (target < 0));
      any |= target;
    }
    rows.any = any;
  }

  void list_segments(Index group, Workspace& work) const {
    const Side &outer = part_.outer, &inner = part_.inner;
    work.segments.clear();
    std::fill_n(work.first_line.get(), outer.moves * inner.kinds, -1);
    for (Index move = 0, line = 0; move < outer.moves; ++move) {
      const Index made = outer.made[group * outer.moves + move];
      for (Index kind = 0; made >= 0 && kind < inner.kinds; ++kind) {
        if (part_.offset[made * inner.kinds + kind] < 0) continue;
        work.segments.push_back({move, kind, line});
        line += inner.starts[kind + 1] - inner.starts[kind];
      }
    }
  }

  void compute(const Task& task, Workspace& work) const {
    const Side& inner = part_.inner;
    list_segments(task.group, work);
    Line *in = work.in.get(), *out = work.out.get();
    Rows* next = work.rows.get();
    for (Index first = task.first; first < task.stop; first += kMembers) {
      for (const Segment& segment : work.segments) {
        Rows& rows = *next++;
        find_rows(task, first, segment, rows);
        work.first_line[segment.move * inner.kinds + segment.kind] = rows.any ? segment.line : -1;
        if (!rows.any) continue;
        Index line = segment.line;
        for (Index i = inner.starts[segment.kind]; i < inner.starts[segment.kind + 1]; ++i) {
          const Real* x = x_ + inner.base[i] * stride_;
          double numbers[kWidth];
          for (int m = 0; m < kMembers; ++m) {
            for (int c = 0; c < columns; ++c) {
              numbers[m * columns + c] = rows.sign[m] * x[rows.start[m] + c];
            }
          }
          in[line] = {load(numbers), load(numbers + kLanes)};
          out[line++] = Line{};
        }
      }
      act(part_, task.group, work, out);
      out += part_.lines[task.group];
    }
  }

  void add(const Task& task, const Workspace& work, Index begin, Index end) const {
    const Side& inner = part_.inner;
    const Line* out = work.out.get();
    const Rows* next = work.rows.get();
    for (Index first = task.first; first < task.stop; first += kMembers) {
      for (const Segment& segment : work.segments) {
        const Index start = inner.starts[segment.kind], from = std::max(start, begin);
        const Index to = std::min<Index>(inner.starts[segment.kind + 1], end);
        const Rows& rows = *next++;
        for (Index i = from; rows.any && i < to; ++i) {
          Real* y = y_ + inner.base[i] * stride_;
          double numbers[kWidth];
          std::memcpy(numbers, out + segment.line + i - start, sizeof numbers);
          for (int m = 0; m < kMembers; ++m) {
            Real* row = y + rows.start[m];
            const double sign = rows.sign[m];
            for (int c = 0; c < columns; ++c) row[c] += sign * numbers[m * columns + c];
          }
        }
      }
      out += part_.lines[task.group];
    }
  }

  const Part& part_;
  const Real* x_;
  Real* y_;
  Index stride_;
};

// The columns from `first` on, in passes of 8, 4, 2 and 1.
template <class Real, int columns = kWidth>
void run_passes(const Part& part, const Real* x, Real* y, Index first, Index width,
                std::vector<Workspace>& workspaces) {
  for (; first + columns <= width; first += columns) {
    Pass<Real, columns>(part, x + first, y + first, width).run(workspaces);
  }
  if constexpr (columns > 1) run_passes<Real, columns / 2>(part, x, y, first, width, workspaces);
}

// The elements are real, so a complex column is two real ones. Sums are in double precision.
template <class Real>
void product(const Call& call, Index width) {
  const Real* x = static_cast<const Real*>(call[0].address);
  Real* y = static_cast<Real*>(call.result.address);
  const std::vector<double> values(call[1].data<Real>(), call[1].data<Real>() + call[1].size());
  std::vector<Part> parts;
  Index used = 1;
  for (Index first = 2; first < call.count; first += Part::kTables) {
    require(used < call[1].size(), "the elements do not fit the tables");
    const Part& part = parts.emplace_back(call, first, values.data() + used);
    used += part.block_count * part.block_size * part.block_size;
  }
  require(used == call[1].size(), "the elements do not fit the tables");
  for (Part& part : parts) part.find_sets();

  const Index size = call[0].shape[0] * width;
  const int copiers = threads_for(2.0 * size);
  on_threads(copiers, [&](int thread) {
    for (Index i = size * thread / copiers; i < size * (thread + 1) / copiers; ++i) {
      y[i] = values[0] * x[i];
    }
  });
  constexpr double kOperationsPerNumber = 100;  // in each part, at the least
  std::vector<Workspace> workspaces;
  for (int k = threads_for(kOperationsPerNumber * size); k > 0; --k) workspaces.emplace_back(parts);
  for (const Part& part : parts) run_passes(part, x, y, 0, width, workspaces);
}

void two_body(const Call& call) {
  const Buffer& block = call[0];
  const bool complex = block.holds<Complex>() || block.holds<std::complex<float>>();
  const Index width = block.shape[1] * (complex ? 2 : 1);
  if (block.holds<double>() || block.holds<Complex>()) return product<double>(call, width);
  require(complex || block.holds<float>(), "the block has the wrong type");
  product<float>(call, width);
}

}  // namespace
}  // namespace qbox

QBOX_KERNEL(two_body, qbox::two_body)
