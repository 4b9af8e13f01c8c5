// Small square matrices, one in each lane, of Lanes or ComplexLanes.
//
// A lane that needs no swap, reflection or rotation gets the identity. So its result does not
// depend on what the other lanes hold.

#pragma once

#include <vector>

#include "lane_numbers.h"

namespace qbox {

// A size N that is known at compile time unrolls the loops.
constexpr int kAnySize = 0;

template <int N>
struct Size {
  Index value;

  operator Index() const { return N == kAnySize ? value : N; }
};

template <class T, int N>
class Matrix {
 public:
  explicit Matrix(Index size) : size_{size}, entries_(size * size) {}

  Index size() const { return size_; }
  T* operator[](Index row) { return entries_.data() + row * size_; }
  const T* operator[](Index row) const { return entries_.data() + row * size_; }

 private:
  Size<N> size_;
  std::vector<T> entries_;
};

// row -= factor other, in the columns from `first` to before `end`.
template <class T>
void subtract_multiple(T* row, T factor, const T* other, Index first, Index end) {
  for (Index j = first; j < end; ++j) row[j] -= factor * other[j];
}

template <class T, int N>
void multiply(const Matrix<T, N>& A, const Matrix<T, N>& B, Matrix<T, N>& product) {
  const Index d = A.size();
  for (Index i = 0; i < d; ++i) {
    for (Index j = 0; j < d; ++j) product[i][j] = A[i][0] * B[0][j];
    for (Index k = 1; k < d; ++k) subtract_multiple(product[i], -A[i][k], B[k], 0, d);
  }
}

// The Householder reflection R = 1 - u u^H, where u is zero before the index `first`.
template <class T, int N>
struct Reflection {
  const T* u;
  Index first;
  Size<N> size;

  // row = row R
  void apply_to_row(T* row) const {
    T overlap{};
    for (Index j = first; j < size; ++j) overlap += row[j] * u[j];
    for (Index j = first; j < size; ++j) row[j] -= overlap * conj(u[j]);
  }

  // A = R A R
  void apply_to_both_sides(Matrix<T, N>& A) const {
    for (Index i = 0; i < size; ++i) apply_to_row(A[i]);
    for (Index j = 0; j < size; ++j) {
      T overlap{};
      for (Index i = first; i < size; ++i) overlap += conj(u[i]) * A[i][j];
      for (Index i = first; i < size; ++i) A[i][j] -= overlap * u[i];
    }
  }
};

// Gaussian elimination with partial pivoting. Each right side B becomes A^-1 B, and A is destroyed.
// A pivot of zero is replaced by the rounding error of 1.
template <class T, int N>
void solve(Matrix<T, N>& A, std::initializer_list<Matrix<T, N>*> sides) {
  const Index d = A.size();
  for (Index k = 0; k < d; ++k) {
    for (Index i = k + 1; i < d; ++i) {
      const Mask larger = norm(A[i][k]) > 4 * norm(A[k][k]);
      if (!any(larger)) continue;
      for (Index j = k; j < d; ++j) swap_where(larger, A[k][j], A[i][j]);
      for (auto* B : sides) {
        for (Index j = 0; j < d; ++j) swap_where(larger, (*B)[k][j], (*B)[i][j]);
      }
    }
    A[k][k] = reciprocal(where(norm(A[k][k]) == 0, T(all_lanes(kEpsilon)), A[k][k]));
    for (Index i = k + 1; i < d; ++i) {
      const T factor = A[i][k] * A[k][k];
      subtract_multiple(A[i], factor, A[k], k + 1, d);
      for (auto* B : sides) subtract_multiple((*B)[i], factor, (*B)[k], 0, d);
    }
  }
  for (auto* B : sides) {
    for (Index k = d - 1; k >= 0; --k) {
      for (Index i = k + 1; i < d; ++i) subtract_multiple((*B)[k], A[k][i], (*B)[i], 0, d);
      for (Index j = 0; j < d; ++j) (*B)[k][j] = (*B)[k][j] * A[k][k];
    }
  }
}

// The lower triangle of S becomes L, where S = L L^H, with the reciprocals on its diagonal.
template <class T, int N>
void cholesky(Matrix<T, N>& S) {
  for (Index i = 0; i < S.size(); ++i) {
    for (Index j = 0; j <= i; ++j) {
      T rest = S[i][j];
      for (Index k = 0; k < j; ++k) rest -= S[i][k] * conj(S[j][k]);
      S[i][j] = j < i ? rest * real(S[j][j]) : T(1 / square_root(real(rest)));
    }
  }
}

// The Hermitian A becomes L^-1 A L^-H, with L from `cholesky`.
template <class T, int N>
void whiten(const Matrix<T, N>& L, Matrix<T, N>& A) {
  const Index d = A.size();
  for (Index i = 0; i < d; ++i) {
    for (Index k = 0; k < i; ++k) subtract_multiple(A[i], L[i][k], A[k], 0, d);
    for (Index j = 0; j < d; ++j) A[i][j] = A[i][j] * real(L[i][i]);
  }
  for (Index j = 0; j < d; ++j) {
    for (Index i = j; i < d; ++i) {
      T rest = A[i][j];
      for (Index k = 0; k < j; ++k) rest -= A[i][k] * conj(L[j][k]);
      A[i][j] = rest * real(L[j][j]);
      A[j][i] = conj(A[i][j]);
    }
  }
}

// The Jacobi rotation J = [[c, s], [-s*, c]] in the plane of the indices p < q.
template <class T>
struct Rotation {
  Index p, q;
  Lanes c;
  T s;
  Lanes first, second;  // the elements (p, p), (q, q) and (p, q) that it leaves
  T coupling;

  // Becomes the rotation that diagonalises A in this plane. False if no lane needs one.
  template <int N>
  bool choose(const Matrix<T, N>& A, Index low, Index high) {
    p = low, q = high;
    const Lanes a = real(A[p][p]), b = real(A[q][q]), square = norm(A[p][q]);
    const Mask needed = square > kEpsilon * kEpsilon / 4 * (norm(a) + norm(b));
    if (!any(needed)) return false;
    const Lanes half = (b - a) / 2, root = square_root(half * half + square);
    const Lanes sum = half + where(half < 0, -root, root);
    const Lanes ratio = where(needed, 1 / sum, Lanes{});
    c = where(needed, square_root(sum * sum / (sum * sum + square)), all_lanes(1));
    s = A[p][q] * ratio * c;
    first = a - ratio * square;
    second = b + ratio * square;
    coupling = where(needed, T{}, A[p][q]);
    return true;
  }

  // A = J^H A J, for the upper triangle of a Hermitian A.
  template <int N>
  void apply(Matrix<T, N>& A) const {
    const auto mix = [c = c](T& x, T& y, T s) {
      const T first = x * c - y * conj(s);
      y = x * s + y * c;
      x = first;
    };
    const Index d = A.size();
    T *row_p = A[p], *row_q = A[q], *row = A[0];
    for (Index k = 0; k < p; ++k, row += d) mix(row[p], row[q], s);
    row += d;
    for (Index k = p + 1; k < q; ++k, row += d) {
      T mirrored = conj(row_p[k]);
      mix(mirrored, row[q], s);
      row_p[k] = conj(mirrored);
    }
    row_q[p] = conj(row_p[q]);
    mix(row_p[p], row_p[q], s);
    mix(row_q[p], row_q[q], s);
    mix(row_p[p], row_q[p], conj(s));
    for (Index k = q; k < d; ++k) mix(row_p[k], row_q[k], conj(s));
  }
};

// Jacobi's method. The diagonal of A becomes its eigenvalues, ascending, and that of B its
// expectation values in the eigenvectors of A. Both are Hermitian, and given by the upper triangle.
//
// A round takes the planes with one value of p + q modulo d. They share no index, so the processor
// overlaps their square roots and divisions.
template <class T, int N>
void diagonalise(Matrix<T, N>& A, Matrix<T, N>& B, std::vector<Rotation<T>>& rotations) {
  constexpr int kMostSweeps = 60;  // convergence is quadratic, and takes fewer than 15
  const Index d = A.size();
  rotations.resize(d);
  bool rotated = true;
  for (int sweep = 0; rotated && sweep < kMostSweeps; ++sweep) {
    rotated = false;
    for (Index round = 0; round < d; ++round) {
      Index count = 0;
      for (Index p = 0, q = round; p < q; ++p, --q) count += rotations[count].choose(A, p, q);
      for (Index p = round + 1, q = d - 1; p < q; ++p, --q) {
        count += rotations[count].choose(A, p, q);
      }
      for (Index k = 0; k < count; ++k) {
        const auto& J = rotations[k];
        J.apply(A);
        J.apply(B);
        A[J.p][J.p] = J.first;
        A[J.q][J.q] = J.second;
        A[J.p][J.q] = J.coupling;
        rotated = true;
      }
    }
  }
  for (Index end = 1; end < d; ++end) {
    for (Index k = end; k > 0; --k) {
      const Mask descends = real(A[k][k]) < real(A[k - 1][k - 1]);
      swap_where(descends, A[k][k], A[k - 1][k - 1]);
      swap_where(descends, B[k][k], B[k - 1][k - 1]);
    }
  }
}

}  // namespace qbox
