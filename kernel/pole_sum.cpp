#include "pole_sum.h"

#include <algorithm>

#include "chebyshev.h"

namespace qbox {
namespace {

// A tile of 3 x 4 sums, three factors and one residue fill the 16 registers of AVX2.
constexpr int kTileRows = 3, kTileColumns = 4;
constexpr Index kChunk = 64;  // poles whose factors stay in the first cache
constexpr int kNodes = Chebyshev::kNodes;
static_assert(Batch::kGroups == kTileRows && kNodes % Batch::kEnergies == 0 && kNodes <= kChunk);

Index round_up(Index count, Index step) { return (count + step - 1) / step * step; }

Complex entry(const Buffer& buffer, Index k) {
  return buffer.holds<Complex>() ? buffer.data<Complex>()[k] : buffer.data<double>()[k];
}

std::vector<Complex> entries(const Buffer& buffer) {
  std::vector<Complex> entries(buffer.size());
  for (Index k = 0; k < buffer.size(); ++k) entries[k] = entry(buffer, k);
  return entries;
}

// The power of two at or below the largest element. Dividing by it is exact.
double unit_of(const std::vector<Complex>& PHP, const std::vector<Complex>& vertices) {
  double largest = 0;
  for (const auto* array : {&PHP, &vertices}) {
    for (Complex x : *array) largest = std::max({largest, std::abs(x.real()), std::abs(x.imag())});
  }
  return std::isnormal(largest) ? std::ldexp(1.0, std::ilogb(largest)) : 1;
}

// At a distance x, a pole adds |v|^2 / x^3 to Q2. In dZ/dE that multiplies Z - E, which is at most
// |(H - E) P|, and the product cancels to about 1.
std::vector<double> reach_of(const PoleSum& sum, double cancellation) {
  const Index d = sum.size;
  double centre = 0, spread = 0;
  for (Index i = 0; i < d; ++i) centre += sum.PHP[i * d + i].real() / d;
  for (Index k = 0; k < d * d; ++k) spread += std::norm(sum.PHP[k] - (k % (d + 1) ? 0 : centre));
  for (Complex x : sum.vertices) spread += std::norm(x);
  std::vector<double> reach(sum.poles);
  for (Index q = 0; q < sum.poles; ++q) {
    double weight = 0;
    for (Index i = 0; i < d; ++i) weight += std::norm(sum.vertices[q * d + i]) / cancellation;
    const double offset = sum.positions[q] - centre;
    reach[q] = weight * weight * (spread / d + offset * offset);
  }
  return reach;
}

// Where a term's column is, when they are stored tile by tile, and in a tile term by term.
Index place(Index term, Index terms, Index column) {
  const Index within = column % kTileColumns;
  return (column - within) * terms + term * kTileColumns + within;
}

std::vector<double> pack_residues(const PoleSum& sum) {
  std::vector<double> packed(sum.poles * sum.columns);
  for (Index q = 0; q < sum.poles; ++q) {
    const Complex* v = &sum.vertices[q * sum.size];
    Index column = 0;
    for (int imaginary = 0; imaginary <= sum.complex_matrix; ++imaginary) {
      for (Index i = 0; i < sum.size; ++i) {
        for (Index j = 0; j <= i - imaginary; ++j) {
          const Complex residue = std::conj(v[i]) * v[j];
          packed[place(q, sum.poles, column++)] = imaginary ? residue.imag() : residue.real();
        }
      }
    }
  }
  return packed;
}

// Only the first `width` columns are summed, since the rest are padding.
template <int kWidth = kTileColumns>
void add_tile(const Lanes* factors, const double* residues, Index count, Lanes* sums, Index stride,
              Index width) {
  if constexpr (kWidth > 1) {
    if (width < kWidth) return add_tile<kWidth - 1>(factors, residues, count, sums, stride, width);
  }
  Lanes tile[kTileRows][kWidth] = {};
  for (Index q = 0; q < count; ++q) {
    for (int j = 0; j < kWidth; ++j) {
      const Lanes residue = all_lanes(residues[q * kTileColumns + j]);
      for (int i = 0; i < kTileRows; ++i) tile[i][j] += factors[i * kChunk + q] * residue;
    }
  }
  for (int i = 0; i < kTileRows; ++i) {
    for (int j = 0; j < kWidth; ++j) sums[i * stride + j] += tile[i][j];
  }
}

}  // namespace

PoleSum::PoleSum(const Call& call, int order, double cancellation)
    : energies(call[3]),
      size(call[0].shape[0]),
      poles(call[1].size()),
      order(order),
      complex_matrix(call[0].holds<Complex>() || call[2].holds<Complex>()),
      complex_energies(energies.holds<Complex>()),
      PHP(entries(call[0])),
      vertices(entries(call[2])),
      positions(call[1].data<double>(), call[1].data<double>() + poles),
      used_columns(complex_matrix ? size * size : size * (size + 1) / 2),
      columns(round_up(used_columns, kTileColumns)) {
  require(size > 0 && call[0].size() == size * size && call[2].size() == poles * size,
          "PHP, the poles and their vertices do not match");
  unit = unit_of(PHP, vertices);
  const double scale = 1 / unit;
  for (auto& x : PHP) x *= scale;
  for (auto& x : vertices) x *= scale;
  for (auto& x : positions) x *= scale;
  reach = reach_of(*this, cancellation);
  residues = pack_residues(*this);
}

Complex PoleSum::energy(Index k) const { return entry(energies, k) * (1 / unit); }

Batch::Batch(const PoleSum& sum)
    : sum_(sum), factors_(row(kGroups, 0) * kChunk), sums_(row(kGroups, 0) * sum.columns) {}

// On an even grid across the poles, the nodes then cost as much as the poles that are not far.
Index Batch::panel_length(Index energies) {
  const Index length = std::sqrt(energies * kNodes / Chebyshev::kReach);
  return std::max<Index>(length / kEnergies, 1) * kEnergies;
}

void Batch::start_panel(Index first, Index end) {
  if (choose_far_poles(first, end)) return sum_far_poles_at_nodes();
  first_direct_ = 0;
  end_direct_ = sum_.poles;
}

// False if interpolation is impossible, or saves nothing.
bool Batch::choose_far_poles(Index first, Index end) {
  const double height = sum_.energy(first).imag();
  double low = INFINITY, high = -INFINITY;
  for (Index k = first; k < end; ++k) {
    const Complex E = sum_.energy(k);
    if (E.imag() != height) return false;
    low = std::min(low, E.real());
    high = std::max(high, E.real());
  }
  centre_ = {(low + high) / 2, height};
  radius_ = std::max(high - centre_.real(), centre_.real() - low);
  const auto far = [&](Index q) {
    const Complex offset = centre_ - sum_.positions[q];
    const double least = std::norm(Complex(std::fdim(std::abs(offset.real()), radius_), height));
    return std::norm(offset) > std::norm(Chebyshev::kReach * radius_) &&
           least * least * least > 2 * sum_.reach[q];  // so it is near no energy and no node
  };
  first_direct_ = 0;
  end_direct_ = sum_.poles;
  while (first_direct_ < end_direct_ && far(first_direct_)) ++first_direct_;
  while (first_direct_ < end_direct_ && far(end_direct_ - 1)) --end_direct_;
  const Index saved = sum_.poles - (end_direct_ - first_direct_), length = end - first;
  return std::isnormal(radius_) && saved * length > kNodes * (saved + length);
}

void Batch::sum_far_poles_at_nodes() {
  const Index rows = row(1, 0), columns = sum_.columns;
  at_nodes_.resize(rows * columns * kNodes);
  for (int first = 0; first < kNodes; first += kEnergies) {
    for (int k = 0; k < kEnergies; ++k) {
      energies_[k / kLanes].re[k % kLanes] = radius_ * Chebyshev::table().node(first + k);
      energies_[k / kLanes].im[k % kLanes] = centre_.imag();
    }
    clear(kGroups);
    add_poles(kGroups, 0, first_direct_, centre_.real());
    add_poles(kGroups, end_direct_, sum_.poles, centre_.real());
    for (int k = 0; k < kEnergies; ++k) {
      const Lanes* sums = &sums_[row(k / kLanes, 0) * columns];
      for (Index j = 0; j < rows * columns; ++j) {
        at_nodes_[place(first + k, kNodes, j)] = sums[j][k % kLanes];
      }
    }
  }
}

int Batch::compute(Index first) {
  const Index left = sum_.energies.size() - first;
  const int groups = std::min<Index>(kGroups, round_up(left, kLanes) / kLanes);
  for (int k = 0; k < groups * kLanes; ++k) {  // spare lanes repeat the last energy
    const Complex E = sum_.energy(first + std::min<Index>(k, left - 1));
    energies_[k / kLanes].re[k % kLanes] = E.real();
    energies_[k / kLanes].im[k % kLanes] = E.imag();
  }
  clear(groups);
  if (end_direct_ - first_direct_ < sum_.poles) add_far_poles(groups);
  add_poles(groups, first_direct_, end_direct_, 0);
  return groups;
}

void Batch::clear(int groups) {
  std::fill_n(sums_.begin(), round_up(row(groups, 0), kTileRows) * sum_.columns, Lanes{});
  for (auto& near : near_) near.clear();
}

// Here the rows of a tile are the groups, which differ only in their weights.
void Batch::add_far_poles(int groups) {
  Lanes x[kGroups] = {};
  for (int k = 0; k < groups; ++k) x[k] = (energies_[k].re - centre_.real()) / radius_;
  Chebyshev::table().weights(x, factors_.data(), kChunk);
  const Index each = row(1, 0) * sum_.columns;
  for (Index start = 0; start < each; start += sum_.columns) {
    for (Index j = 0; j < sum_.columns; j += kTileColumns) {
      add_tile(factors_.data(), &at_nodes_[(start + j) * kNodes], kNodes, &sums_[start + j], each,
               sum_.used_columns - j);
    }
  }
}

void Batch::add_poles(int groups, Index first, Index end, double origin) {
  const Index columns = sum_.columns;
  for (; first < end; first += kChunk) {
    const Index count = std::min(kChunk, end - first);
    for (int group = 0; group < groups; ++group) {
      sum_.complex_energies ? fill_factors<ComplexLanes>(group, first, count, origin)
                            : fill_factors<Lanes>(group, first, count, origin);
    }
    for (Index j = 0; j < columns; j += kTileColumns) {
      const double* residues = &sum_.residues[place(first, sum_.poles, j)];
      for (Index i = 0; i < row(groups, 0); i += kTileRows) {
        add_tile(&factors_[i * kChunk], residues, count, &sums_[i * columns + j], columns,
                 sum_.used_columns - j);
      }
    }
  }
}

template <class T>
void Batch::fill_factors(int group, Index first, Index count, double origin) {
  const T E = as<T>(energies_[group]);
  const double *positions = &sum_.positions[first], *reach = &sum_.reach[first];
  Lanes* factors = &factors_[row(group, 0) * kChunk];
  const int order = sum_.order;
  for (Index q = 0; q < count; ++q) {
    const T distance = E - all_lanes(positions[q] - origin);
    const Lanes square = norm(distance);
    const Mask near = square * square * square <= reach[q];
    T factor = reciprocal(distance);
    if (__builtin_expect(any(near), false)) {
      near_[group].push_back({near, first + q});
      factor = where(near, T{}, factor);
    }
    const auto put = [&](int n, T power) {
      if constexpr (kIsComplex<T>) {
        factors[2 * n * kChunk + q] = power.re;
        factors[(2 * n + 1) * kChunk + q] = power.im;
      } else {
        factors[n * kChunk + q] = power;
      }
    };
    put(0, factor);
    if (order > 0) put(1, -(factor * factor));
    if (order > 1) put(2, factor * factor * factor);
  }
}

}  // namespace qbox
