// The sum over the poles of Q(E) = PHP + sum_q v_q^H v_q / (E - e_q), and its Taylor coefficients.
//
// It is a real matrix product, of the factors 1 / (E - e_q)^n by one triangle of the residues. The
// poles that are near an energy are left out of it, and listed.
//
// Consecutive energies form a panel. If it is narrow, as on a grid, most poles are smooth across
// it. Those are summed at a few nodes only, and interpolated, which is one more such product.

#pragma once

#include <vector>

#include "lane_matrices.h"

namespace qbox {

// The first four arguments of a call: PHP (d, d), the poles (N,), their vertices (N, d) and the
// energies (m,). They are held in a unit of their own, so that no power of a distance overflows.
struct PoleSum {
  // A pole is near where it would make Z cancel by more than this factor. If that is infinite, it
  // is near only at its very position.
  PoleSum(const Call& call, int order, double cancellation);

  Complex energy(Index k) const;

  const Buffer& energies;
  Index size, poles;
  int order;
  bool complex_matrix, complex_energies;
  double unit;
  std::vector<Complex> PHP, vertices;
  std::vector<double> positions;
  std::vector<double> reach;  // the sixth power of the distance within which a pole is near
  // The real parts of the lower triangle, then the imaginary parts below the diagonal.
  Index used_columns, columns;   // without and with padding
  std::vector<double> residues;  // for a few columns at a time, pole by pole
};

struct NearPole {
  Mask lanes;
  Index pole;
};

// One thread's sums at a few groups of energies. A group fills the lanes of a register.
class Batch {
 public:
  static constexpr int kGroups = 3, kEnergies = kGroups * kLanes;

  explicit Batch(const PoleSum& sum);

  // How many energies a panel should have: whole batches.
  static Index panel_length(Index energies);

  // The batches that follow lie in this range of the energies.
  void start_panel(Index first, Index end);

  // Sums at the energies from this one on, and returns how many groups they make.
  int compute(Index first);

  ComplexLanes energy(int group) const { return energies_[group]; }
  const std::vector<NearPole>& near(int group) const { return near_[group]; }

  // The Taylor coefficient of this order, without PHP and the near poles.
  template <class T, int N>
  void unpack(int group, int order, Matrix<T, N>& matrix) const;

 private:
  bool choose_far_poles(Index first, Index end);
  void sum_far_poles_at_nodes();
  void add_far_poles(int groups);
  void clear(int groups);

  // Adds a range of the poles, at energies that are measured from `origin`.
  void add_poles(int groups, Index first, Index end, double origin);
  template <class T>
  void fill_factors(int group, Index first, Index count, double origin);

  // Where a group's factors and sums of one order start. Imaginary parts are in the next row.
  Index row(int group, int order) const {
    return (group * (sum_.order + 1) + order) * (sum_.complex_energies ? 2 : 1);
  }

  const PoleSum& sum_;
  ComplexLanes energies_[kGroups];
  std::vector<NearPole> near_[kGroups];
  std::vector<Lanes> factors_, sums_;
  Complex centre_;  // of the panel, which is parallel to the real axis
  double radius_ = 0;
  Index first_direct_ = 0, end_direct_ = 0;  // the poles outside this range are far
  std::vector<double> at_nodes_;             // their sums, each row laid out as the residues are
};

template <class T, int N>
void Batch::unpack(int group, int order, Matrix<T, N>& matrix) const {
  const Lanes* sums = &sums_[row(group, order) * sum_.columns];
  const auto next = [&] {
    const Lanes* column = sums++;
    return ComplexLanes(*column, sum_.complex_energies ? column[sum_.columns] : Lanes{});
  };
  for (Index i = 0; i < matrix.size(); ++i) {
    for (Index j = 0; j <= i; ++j) matrix[i][j] = matrix[j][i] = as<T>(next());
  }
  if constexpr (kIsComplex<T>) {
    for (Index i = 0; sum_.complex_matrix && i < matrix.size(); ++i) {
      for (Index j = 0; j < i; ++j) {
        const ComplexLanes part = next(), times_i(-part.im, part.re);
        matrix[i][j] += times_i;
        matrix[j][i] -= times_i;
      }
    }
  }
}

}  // namespace qbox
