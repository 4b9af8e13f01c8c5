// The poles near a group of energies, and a basis of P in which they cost no digits.
//
// A near pole adds a huge matrix of rank one to Q, Q1 and Q2, whose rounding errors swamp the
// directions in which it does not act. So P is first reflected until the vertex of the strongest
// pole lies along the first axis, that of the next in the first two, and so on: a QR factorisation
// with pivoting. A pole then adds exact zeros elsewhere, the matrices are graded, and elimination
// keeps the digits of their small entries.

#pragma once

#include <algorithm>
#include <vector>

#include "pole_sum.h"

namespace qbox {

template <class T>
T in_all_lanes(Complex x) {
  return as<T>({all_lanes(x.real()), all_lanes(x.imag())});
}

template <class T, int N>
class NearPoles {
 public:
  explicit NearPoles(const PoleSum& sum) : sum_(sum), d_{sum.size}, reflections_(d_) {}

  // `least` stands in for a distance of `vanishing` or less.
  void gather(const std::vector<NearPole>& near, T energy, double vanishing, double least) {
    count_ = near.size();
    steps_ = 0;
    if (count_ > static_cast<Index>(poles_.size())) {
      poles_.resize(count_);
      vertices_.resize(count_ * d_);
    }
    for (Index q = 0; q < count_; ++q) {
      const auto [lanes, pole] = near[q];
      const T distance = energy - all_lanes(sum_.positions[pole]);
      const Mask vanishes = norm(distance) <= vanishing * vanishing;
      poles_[q].factor = reciprocal(where(vanishes, T(all_lanes(least)), distance));
      for (Index j = 0; j < d_; ++j) {
        vertex(q)[j] = where(lanes, in_all_lanes<T>(sum_.vertices[pole * d_ + j]), T{});
      }
    }
  }

  // Chooses the basis, and takes the vertices to it.
  void align() {
    // What a reflection leaves of a vertex below this is rounding, and would act as one more pole.
    const double rounding = (8 + 2 * std::sqrt(sum_.size)) * kEpsilon;
    for (Index q = 0; q < count_; ++q) {
      poles_[q].rest = squared_length(vertex(q), 0);
      poles_[q].noise = rounding * rounding * poles_[q].rest;
    }
    for (; steps_ < d_ - 1 && choose_reflection(steps_); ++steps_) {
      for (Index q = 0; q < count_; ++q) {
        reflection(steps_).apply_to_row(vertex(q));
        const Lanes rest = squared_length(vertex(q), steps_ + 1);
        const Mask spent = rest <= poles_[q].noise;
        poles_[q].rest = where(spent, Lanes{}, rest);
        for (Index j = steps_ + 1; j < d_; ++j) vertex(q)[j] = where(spent, T{}, vertex(q)[j]);
      }
    }
  }

  void to_basis(Matrix<T, N>& A) const {
    for (Index step = 0; step < steps_; ++step) reflection(step).apply_to_both_sides(A);
  }

  void from_basis(Matrix<T, N>& A) const {
    for (Index step = steps_ - 1; step >= 0; --step) reflection(step).apply_to_both_sides(A);
  }

  // Adds their part of the Taylor coefficient of this order.
  void add_to(Matrix<T, N>& A, int order) {
    for (Index q = 0; q < count_; ++q) {
      T factor = -poles_[q].factor;
      for (int n = 0; n < order; ++n) factor = -(factor * poles_[q].factor);
      const T* v = vertex(q);
      for (Index i = 0; i < d_; ++i) subtract_multiple(A[i], factor * conj(v[i]), v, 0, d_);
    }
  }

 private:
  struct Pole {
    T factor;           // 1 / (E - pole)
    Lanes rest, noise;  // the squared length of the vertex outside the axes so far, and its error
  };

  T* vertex(Index q) { return &vertices_[q * d_]; }
  Reflection<T, N> reflection(Index step) const { return {reflections_[step], step, d_}; }

  Lanes squared_length(const T* row, Index first) const {
    Lanes sum{};
    for (Index j = first; j < d_; ++j) sum += norm(row[j]);
    return sum;
  }

  // It turns the rest of the strongest pole's vertex onto this axis. False if no lane has one left.
  bool choose_reflection(Index axis) {
    T* u = reflections_[axis];
    std::fill(u + axis, u + d_, T{});
    Lanes strongest{}, square{};
    for (Index q = 0; q < count_; ++q) {
      const Lanes strength = poles_[q].rest * norm(poles_[q].factor);
      const Mask stronger = strength > strongest;
      strongest = where(stronger, strength, strongest);
      square = where(stronger, poles_[q].rest, square);
      for (Index j = axis; j < d_; ++j) u[j] = where(stronger, conj(vertex(q)[j]), u[j]);
    }
    const Mask found = strongest > 0;
    if (!any(found)) return false;
    const Lanes length = square_root(square), head = square_root(norm(u[axis]));
    u[axis] += where(head > kEpsilon * kEpsilon * length, u[axis] * (length / head), T(length));
    const Lanes scale = where(found, square_root(2 / squared_length(u, axis)), Lanes{});
    for (Index j = axis; j < d_; ++j) u[j] = u[j] * scale;
    return true;
  }

  const PoleSum& sum_;
  Size<N> d_;
  Index count_ = 0, steps_ = 0;
  std::vector<Pole> poles_;
  std::vector<T> vertices_;
  Matrix<T, N> reflections_;  // one in each row
};

}  // namespace qbox
