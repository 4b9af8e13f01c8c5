// The eigenvalues of a real symmetric tridiagonal matrix, by the QL method with implicit shifts.
// Its rotations act on a few vectors, so no eigenvector is formed, and the time is quadratic.

#include <algorithm>
#include <cmath>
#include <limits>
#include <vector>

#include "kernel.h"

namespace qbox {
namespace {

// Each element passes through thousands of rotations, whose rounding errors add up. So they are
// made in a wider type, where the processor has one.
using Wide =
    std::conditional_t<std::numeric_limits<long double>::digits == 64, long double, double>;

class Tridiagonal {
 public:
  // The norm of the matrix is about 1. The vectors are the columns of an array (size, width).
  Tridiagonal(const double* diagonal, const double* beside, Index size, double* vectors,
              Index width)
      : diagonal_(diagonal, diagonal + size),
        beside_(beside, beside + size - 1),
        vectors_(vectors),
        width_(width) {
    beside_.push_back(0);
  }

  // In the order of the rows of the vectors.
  const std::vector<Wide>& eigenvalues() {
    constexpr int kMostSweeps = 300;  // convergence is cubic, and takes about two
    const Index size = diagonal_.size();
    for (Index first = 0, last = size - 1; first < size - 1; ++first) {
      for (int sweeps = 0; !splits_after(first); ++sweeps) {
        require(sweeps < kMostSweeps, "the eigenvalues do not converge");
        for (last = first + 1; last < size - 1 && !splits_after(last);) ++last;
        sweep(first, last);
      }
    }
    return diagonal_;
  }

 private:
  bool splits_after(Index k) const {
    constexpr double kRounding = std::numeric_limits<double>::epsilon() / 8, kNegligible = 1e-50;
    const Wide size = std::abs(diagonal_[k]) + std::abs(diagonal_[k + 1]);
    return std::abs(beside_[k]) <= kRounding * size + kNegligible;
  }

  // Wilkinson's: the eigenvalue of the leading 2 x 2 block that is nearer to its first element.
  Wide shift(Index first) const {
    const Wide ratio = (diagonal_[first + 1] - diagonal_[first]) / (2 * beside_[first]);
    const Wide root = std::copysign(std::sqrt(ratio * ratio + 1), ratio);
    return diagonal_[first] - beside_[first] / (ratio + root);
  }

  // Chases a bulge from the last row of an unreduced block up to its first.
  void sweep(Index first, Index last) {
    Wide sine = 1, cosine = 1, moved = 0, pivot = diagonal_[last] - shift(first);
    for (Index k = last - 1; k >= first; --k) {
      const Wide bulge = sine * beside_[k], coupling = cosine * beside_[k];
      const Wide length = std::sqrt(bulge * bulge + pivot * pivot);
      const Wide lower = diagonal_[k + 1] - moved;
      beside_[k + 1] = length;
      if (length == 0) {  // the bulge has underflowed, and the block splits here
        diagonal_[k + 1] = lower;
        beside_[last] = 0;
        return;
      }
      const Wide inverse = 1 / length;
      const Wide turn = ((diagonal_[k] - lower) * bulge + 2 * coupling * pivot) * inverse;
      sine = bulge * inverse;
      cosine = pivot * inverse;
      moved = sine * turn;
      pivot = cosine * turn - coupling;
      diagonal_[k + 1] = lower + moved;
      rotate(vectors_ + k * width_, vectors_ + (k + 1) * width_, cosine, sine);
    }
    diagonal_[first] -= moved;
    beside_[first] = pivot;
    beside_[last] = 0;
  }

  void rotate(double* __restrict upper, double* __restrict lower, double cosine, double sine) {
    for (Index j = 0; j < width_; ++j) {
      const double x = upper[j], y = lower[j];
      upper[j] = cosine * x - sine * y;
      lower[j] = sine * x + cosine * y;
    }
  }

  std::vector<Wide> diagonal_, beside_;
  double* const vectors_;
  const Index width_;
};

// From the diagonal (n,), the elements beside it (n - 1,) and the vectors (n, k): the eigenvalues,
// in no order, and then the vectors in the eigenbasis, as one flat array.
void tridiagonal(const Call& call) {
  const Index size = call[0].size(), count = call[2].size();
  require(size > 0 && call[1].size() == size - 1 && count % size == 0 &&
              call.result.size() == size + count,
          "the shapes do not match");
  double* result = call.result.data<double>();
  std::copy_n(call[2].data<double>(), count, result + size);
  Tridiagonal matrix(call[0].data<double>(), call[1].data<double>(), size, result + size,
                     count / size);
  std::copy_n(matrix.eigenvalues().begin(), size, result);
}

}  // namespace
}  // namespace qbox

QBOX_KERNEL(tridiagonal, qbox::tridiagonal)
