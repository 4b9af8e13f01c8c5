// A Hermitian band matrix brought to tridiagonal form, by reflections that chase a bulge down the
// band. They act on a few vectors too, and are not kept.

#include <algorithm>
#include <cmath>
#include <vector>

#include "kernel.h"

namespace qbox {
namespace {

double conjugate(double x) { return x; }
Complex conjugate(Complex x) { return std::conj(x); }

// x^H y.
template <class T>
T dot(const T* x, const T* y, Index count) {
  T sum = 0;
  Index k = 0;
  if constexpr (std::is_same_v<T, double>) {
    if (count >= kLanes) {
      Lanes sums = {};
      for (; k + kLanes <= count; k += kLanes) sums += load(x + k) * load(y + k);
      for (int lane = 0; lane < kLanes; ++lane) sum += sums[lane];
    }
  }
  for (; k < count; ++k) sum += conjugate(x[k]) * y[k];
  return sum;
}

// y += factor x.
template <class T>
void add(T* __restrict y, T factor, const T* __restrict x, Index count) {
  for (Index k = 0; k < count; ++k) y[k] += factor * x[k];
}

template <class T>
class Band {
 public:
  // Row j of `lower` is column j of the matrix, from the diagonal down. Its norm is about 1.
  Band(const T* lower, Index size, Index reach, T* vectors, Index width)
      : size_(size),
        reach_(reach),
        width_(width),
        vectors_(vectors),
        elements_(size * (2 * reach + 1)),
        normal_(reach),
        work_(reach) {
    for (Index j = 0; j < size; ++j) std::copy_n(lower + j * (reach + 1), reach + 1, at(j, j));
  }

  // Each column has room for the bulge, which doubles the reach.
  T* at(Index row, Index column) { return elements_.data() + row + 2 * reach_ * column; }

  void reduce() {
    for (Index sweep = 0; reach_ > 1 && sweep < size_; ++sweep) {
      for (Index column = sweep, row = sweep + 1; row + 1 < size_; column = row, row += reach_) {
        eliminate(row, column);
      }
    }
  }

 private:
  // Clears a column below a row, by the reflection 1 - v v^H of the states from that row on.
  void eliminate(Index row, Index column) {
    const Index count = std::min(reach_, size_ - row);
    if (!find_normal(at(row, column), count)) return;
    const T* v = normal_.data();
    T* w = work_.data();
    for (Index j = column + 1; j < row; ++j) add(at(row, j), -dot(v, at(row, j), count), v, count);

    std::fill_n(w, count, T{});
    for (Index j = 0; j < count; ++j) {
      const T* part = at(row + j, row + j);
      w[j] += std::real(*part) * v[j] + dot(part + 1, v + j + 1, count - j - 1);
      add(w + j + 1, v[j], part + 1, count - j - 1);
    }
    add(w, T{-std::real(dot(v, w, count)) / 2}, v, count);
    for (Index j = 0; j < count; ++j) {
      T* __restrict part = at(row, row + j);
      const T vj = conjugate(v[j]), wj = conjugate(w[j]);
      for (Index i = j; i < count; ++i) part[i] -= v[i] * wj + w[i] * vj;
    }

    const Index next = row + count, below = std::min(reach_, size_ - next);
    std::fill_n(w, below, T{});
    for (Index j = 0; j < count; ++j) add(w, v[j], at(next, row + j), below);
    for (Index j = 0; j < count; ++j) add(at(next, row + j), -conjugate(v[j]), w, below);

    for (Index k = 0; k < width_; ++k) {
      T* part = vectors_ + k * size_ + row;
      add(part, -dot(v, part, count), v, count);
    }
  }

  // Reflects x onto its first axis. False if it lies there already.
  bool find_normal(T* x, Index count) {
    constexpr double kNegligible = 1e-200;  // a square, well above those that underflow
    const double rest = std::real(dot(x + 1, x + 1, count - 1)), square = std::norm(x[0]);
    if (rest > kNegligible) {
      const double first = std::sqrt(square), length = std::sqrt(square + rest);
      const T phase = square > 1e-50 * kNegligible ? x[0] / first : T{1};
      const double factor = 1 / std::sqrt(length * (length + first));
      normal_[0] = phase * ((first + length) * factor);
      for (Index k = 1; k < count; ++k) normal_[k] = x[k] * factor;
      x[0] = -phase * length;
    }
    std::fill_n(x + 1, count - 1, T{});
    return rest > kNegligible;
  }

  const Index size_, reach_, width_;
  T* const vectors_;
  std::vector<T> elements_, normal_, work_;
};

// From the band (n, reach + 1) and the vectors (k, n): the diagonal, the elements below it, and the
// vectors in the new basis, as the rows of one array.
template <class T>
void to_tridiagonal(const Call& call) {
  const Index size = call[0].shape[0], reach = call[0].shape[1] - 1, width = call[1].shape[0];
  require(reach > 0 && call[1].size() == width * size && call.result.size() == (width + 2) * size,
          "the shapes do not match");
  T* result = call.result.data<T>();
  std::copy_n(call[1].data<T>(), width * size, result + 2 * size);
  Band<T> band(call[0].data<T>(), size, reach, result + 2 * size, width);
  band.reduce();
  for (Index j = 0; j < size; ++j) {
    result[j] = *band.at(j, j);
    result[size + j] = *band.at(j + 1, j);
  }
}

void band(const Call& call) {
  (call.result.holds<double>() ? to_tridiagonal<double> : to_tridiagonal<Complex>)(call);
}

}  // namespace
}  // namespace qbox

QBOX_KERNEL(band, qbox::band)
