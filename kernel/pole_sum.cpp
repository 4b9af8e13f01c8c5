#include "pole_sum.h"

#include <algorithm>

namespace qbox {
namespace {

// A tile of 3 x 4 sums, three factors and one residue fill the 16 registers of AVX2.
constexpr int kTileRows = 3, kTileColumns = 4;
constexpr Index kChunk = 64;  // poles whose factors stay in the first cache
static_assert(Batch::kGroups % kTileRows == 0);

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

// Chunk by chunk, then tile by tile, then pole by pole.
std::vector<double> pack_residues(const PoleSum& sum) {
  std::vector<double> packed(sum.poles * sum.columns);
  for (Index first = 0; first < sum.poles; first += kChunk) {
    const Index count = std::min(kChunk, sum.poles - first), d = sum.size;
    const Complex* v = sum.vertices.data() + first * d;
    Index column = 0;
    for (int imaginary = 0; imaginary <= sum.complex_matrix; ++imaginary) {
      for (Index i = 0; i < d; ++i) {
        for (Index j = 0; j <= i - imaginary; ++j, ++column) {
          const Index within = column % kTileColumns;
          double* target = &packed[first * sum.columns + (column - within) * count + within];
          for (Index q = 0; q < count; ++q) {
            const Complex residue = std::conj(v[q * d + i]) * v[q * d + j];
            target[q * kTileColumns] = imaginary ? residue.imag() : residue.real();
          }
        }
      }
    }
  }
  return packed;
}

void add_tile(const Lanes* factors, const double* residues, Index count, Lanes* sums,
              Index columns) {
  Lanes tile[kTileRows][kTileColumns] = {};
  for (Index q = 0; q < count; ++q) {
    for (int j = 0; j < kTileColumns; ++j) {
      const Lanes residue = all_lanes(residues[q * kTileColumns + j]);
      for (int i = 0; i < kTileRows; ++i) tile[i][j] += factors[i * kChunk + q] * residue;
    }
  }
  for (int i = 0; i < kTileRows; ++i) {
    for (int j = 0; j < kTileColumns; ++j) sums[i * columns + j] += tile[i][j];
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
      columns(round_up(complex_matrix ? size * size : size * (size + 1) / 2, kTileColumns)) {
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

Batch::Batch(const PoleSum& sum)
    : sum_(sum), factors_(row(kGroups, 0) * kChunk), sums_(row(kGroups, 0) * sum.columns) {}

int Batch::compute(Index first) {
  const Index left = sum_.energies.size() - first, columns = sum_.columns;
  const int groups = std::min<Index>(kGroups, round_up(left, kLanes) / kLanes);
  for (int group = 0; group < groups; ++group) {
    Lanes re{}, im{};
    for (int lane = 0; lane < kLanes; ++lane) {  // spare lanes repeat the last energy
      const Complex E =
          entry(sum_.energies, first + std::min<Index>(group * kLanes + lane, left - 1));
      re[lane] = E.real();
      im[lane] = E.imag();
    }
    energies_[group] = ComplexLanes(re, im) * all_lanes(1 / sum_.unit);
    near_[group].clear();
  }
  const Index rows = round_up(row(groups, 0), kTileRows);
  std::fill_n(sums_.begin(), rows * columns, Lanes{});
  for (Index pole = 0; pole < sum_.poles; pole += kChunk) {
    const Index count = std::min(kChunk, sum_.poles - pole);
    for (int group = 0; group < groups; ++group) {
      sum_.complex_energies ? fill_factors<ComplexLanes>(group, pole, count)
                            : fill_factors<Lanes>(group, pole, count);
    }
    for (Index j = 0; j < columns; j += kTileColumns) {
      const double* residues = &sum_.residues[pole * columns + j * count];
      for (Index i = 0; i < rows; i += kTileRows) {
        add_tile(&factors_[i * kChunk], residues, count, &sums_[i * columns + j], columns);
      }
    }
  }
  return groups;
}

template <class T>
void Batch::fill_factors(int group, Index first, Index count) {
  const T E = as<T>(energies_[group]);
  const double *positions = &sum_.positions[first], *reach = &sum_.reach[first];
  Lanes* factors = &factors_[row(group, 0) * kChunk];
  const int order = sum_.order;
  for (Index q = 0; q < count; ++q) {
    const T distance = E - all_lanes(positions[q]);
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

template <class T>
void Batch::unpack(int group, int order, Matrix<T>& matrix) const {
  const Lanes* sums = &sums_[row(group, order) * sum_.columns];
  const auto next = [&] {
    const Lanes* column = sums++;
    return ComplexLanes(*column, sum_.complex_energies ? column[sum_.columns] : Lanes{});
  };
  for (Index i = 0; i < sum_.size; ++i) {
    for (Index j = 0; j <= i; ++j) matrix[i][j] = matrix[j][i] = as<T>(next());
  }
  if constexpr (kIsComplex<T>) {
    for (Index i = 0; sum_.complex_matrix && i < sum_.size; ++i) {
      for (Index j = 0; j < i; ++j) {
        const ComplexLanes part = next(), times_i(-part.im, part.re);
        matrix[i][j] += times_i;
        matrix[j][i] -= times_i;
      }
    }
  }
}

template void Batch::unpack(int, int, Matrix<Lanes>&) const;
template void Batch::unpack(int, int, Matrix<ComplexLanes>&) const;

}  // namespace qbox
