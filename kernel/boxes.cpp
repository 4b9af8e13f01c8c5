// The Q box, the Z box and the branches of Z at many energies, from the poles of Q.
//
// The arguments are those of PoleSum and an array of settings. Each row of the result holds one
// output, energy by energy, and may be longer than that.

#include <memory>

#include "near_poles.h"

namespace qbox {
namespace {

// How far the poles in the plain sum may make dZ/dE cancel.
constexpr double kCancellation = 1e5;
// Z is smooth at a pole, so a distance far below rounding serves for zero. Its cube is a double.
constexpr double kLeastDistance = 1e-36;

// One thread's matrices, and the formulas at one group of energies.
template <class T, int N = kAnySize>
class Boxes {
 public:
  Boxes(const PoleSum& sum, const Call& call)
      : sum_(sum),
        result_(call.result),
        settings_(call[4].data<double>()),
        d_{sum.size},
        batch_(sum),
        near_(sum),
        Q_{Matrix<T, N>(d_), Matrix<T, N>(d_), Matrix<T, N>(d_)} {}

  // Applies the formula to the energies of one panel.
  void run(Index first, Index end, void (Boxes::*formula)()) {
    batch_.start_panel(first, end);
    for (; first < end; first += Batch::kEnergies) {
      const int groups = batch_.compute(first);
      for (group_ = 0; group_ < groups; ++group_) {
        first_ = first + group_ * kLanes;
        lanes_ = std::min<Index>(kLanes, end - first_);
        energy_ = as<T>(batch_.energy(group_));
        (this->*formula)();
      }
    }
  }

  // Q, Q1 and Q2, up to the order. The setting stands in for a distance of zero.
  void expansion() {
    near_.gather(batch_.near(group_), energy_, 0, settings_[0] / sum_.unit);
    double unit = sum_.unit;
    for (int order = 0; order <= sum_.order; ++order, unit /= sum_.unit) {
      batch_.unpack(group_, order, Q_[order]);
      if (order == 0) add_PHP(T{});
      near_.add_to(Q_[order], order);
      write(order, Q_[order], unit);
    }
  }

  // Z = E + S^-1 (Q - E), Eq. (V.1).
  void zbox() {
    auto& [shift, S, Q2] = graded();
    solve(S, {&shift});
    near_.from_basis(shift);
    for (Index i = 0; i < d_; ++i) shift[i][i] += energy_;
    write(0, shift, sum_.unit);
  }

  // dZ/dE = 2 S^-1 Q2 (Z - E), Eq. (V.5).
  void zbox_derivative() {
    auto& [shift, S, Q2] = graded();
    solve(S, {&shift, &Q2});
    multiply(Q2, shift, S);
    near_.from_basis(S);
    write(0, S, 2);
  }

  // F and F', and also g and f if the result has four rows. The settings are f0 and delta.
  //
  // In a basis where S = 1, Z - E is Hermitian, and F' is the expectation value of dZ/dE in its
  // eigenvectors, Eq. (VI.12). Q2 is huge at a pole, so it is multiplied while it is still graded.
  [[gnu::flatten]] void branches() {
    auto& [shift, S, Q2] = graded();
    cholesky(S);
    whiten(S, shift);
    whiten(S, Q2);
    auto& slope = S;
    multiply(Q2, shift, slope);
    for (Index i = 0; i < d_; ++i) {
      for (Index j = i; j < d_; ++j) slope[i][j] += conj(slope[j][i]);
    }
    diagonalise(shift, slope, rotations_);
    for (Index k = 0; k < d_; ++k) {
      const Lanes offset = real(shift[k][k]), dF = real(slope[k][k]);
      write(0, k, d_, (real(energy_) + offset) * sum_.unit);
      write(1, k, d_, dF);
      if (result_.shape[0] < 4) continue;
      const Lanes g = norm(offset * (sum_.unit / settings_[0])) + norm(dF);
      write(2, k, d_, g);
      write(3, k, d_, 1 / (norm(g) + settings_[1] * settings_[1]));
    }
  }

 private:
  using Three = Matrix<T, N>[3];

  // Q - E, S = 1 - Q1 and, if the order is 2, Q2, in the basis of the near poles.
  Three& graded() {
    near_.gather(batch_.near(group_), energy_, kLeastDistance, kLeastDistance);
    near_.align();
    for (int order = 0; order <= sum_.order; ++order) {
      batch_.unpack(group_, order, Q_[order]);
      if (order == 0) add_PHP(energy_);
      near_.to_basis(Q_[order]);
      near_.add_to(Q_[order], order);
    }
    for (Index i = 0; i < d_; ++i) {
      for (Index j = 0; j < d_; ++j) Q_[1][i][j] = T(all_lanes(i == j)) - Q_[1][i][j];
    }
    return Q_;
  }

  // Q += PHP - shift. The shift goes first, so that a constant in H costs no digits.
  void add_PHP(T shift) {
    for (Index i = 0; i < d_; ++i) {
      for (Index j = 0; j < d_; ++j) {
        Q_[0][i][j] += in_all_lanes<T>(sum_.PHP[i * d_ + j]) - (i == j ? shift : T{});
      }
    }
  }

  // One of the `count` numbers that an output has for each energy.
  template <class Value>
  void write(int output, Index k, Index count, Value value) {
    auto* target = result_.data<decltype(lane_of(value, 0))>() + output * result_.shape[1];
    for (int lane = 0; lane < kLanes; ++lane) {  // a fixed count keeps the value in its register
      if (lane < lanes_) target[(first_ + lane) * count + k] = lane_of(value, lane);
    }
  }

  void write(int output, const Matrix<T, N>& A, double factor) {
    for (Index k = 0; k < d_ * d_; ++k) write(output, k, d_ * d_, A[0][k] * all_lanes(factor));
  }

  const PoleSum& sum_;
  const Buffer& result_;
  const double* settings_;
  Size<N> d_;
  Batch batch_;
  NearPoles<T, N> near_;
  Three Q_;
  std::vector<Rotation<T>> rotations_;
  int group_ = 0, lanes_ = 0;
  Index first_ = 0;
  T energy_{};
};

template <class T, int N>
void at_all_energies(const PoleSum& sum, const Call& call, void (Boxes<T, N>::*formula)()) {
  const Index count = sum.energies.size(), d = sum.size;
  const double each = (sum.columns + 8.0) * (sum.order + 1) * sum.poles + 30.0 * d * d * d;
  const Index length = Batch::panel_length(count);
  const int threads = threads_for(count * each / kLanes);
  std::vector<std::unique_ptr<Boxes<T, N>>> workers(threads);
  parallel_for((count + length - 1) / length, threads, [&](Index task, int thread) {
    auto& boxes = workers[thread];
    if (!boxes) boxes = std::make_unique<Boxes<T, N>>(sum, call);
    boxes->run(task * length, std::min(count, (task + 1) * length), formula);
  });
}

// The formula is given in real and in complex arithmetic. Its outputs have `axes` axes of length d.
template <int N>
void evaluate(const Call& call, int order, double cancellation, int axes,
              void (Boxes<Lanes, N>::*in_reals)(), void (Boxes<ComplexLanes>::*in_complex)()) {
  const PoleSum sum(call, order, cancellation);
  const Index each = axes == 2 ? sum.size * sum.size : sum.size;
  require(call.result.rank == 2 && call.result.shape[0] > 0 &&
              call.result.shape[1] >= sum.energies.size() * each,
          "the result has the wrong shape");
  if (sum.complex_matrix || sum.complex_energies) {
    at_all_energies(sum, call, in_complex);
  } else {
    at_all_energies(sum, call, in_reals);
  }
}

void expansion(const Call& call) {
  const Index order = call.result.shape[0] - 1;
  require(0 <= order && order <= 2, "the order must be 0, 1 or 2");
  require(call[4].size() == 1, "one setting is needed");
  evaluate(call, order, INFINITY, 2, &Boxes<Lanes>::expansion, &Boxes<ComplexLanes>::expansion);
}

void zbox(const Call& call) {
  evaluate(call, 1, kCancellation, 2, &Boxes<Lanes>::zbox, &Boxes<ComplexLanes>::zbox);
}

void zbox_derivative(const Call& call) {
  evaluate(call, 2, kCancellation, 2, &Boxes<Lanes>::zbox_derivative,
           &Boxes<ComplexLanes>::zbox_derivative);
}

void branches(const Call& call) {
  require(call[3].holds<double>(), "the energies must be real");
  require(call.result.shape[0] == 2 + call[4].size(), "f0 and delta go with g and f");
  const auto in = [&](auto in_reals) {
    evaluate(call, 2, kCancellation, 1, in_reals, &Boxes<ComplexLanes>::branches);
  };
  // The usual small sizes have code of their own, since their loops cost more than their sums.
  if (call[0].shape[0] == 2) return in(&Boxes<Lanes, 2>::branches);
  if (call[0].shape[0] == 4) return in(&Boxes<Lanes, 4>::branches);
  in(&Boxes<Lanes>::branches);
}

}  // namespace
}  // namespace qbox

QBOX_KERNEL(expansion, qbox::expansion)
QBOX_KERNEL(zbox, qbox::zbox)
QBOX_KERNEL(zbox_derivative, qbox::zbox_derivative)
QBOX_KERNEL(branches, qbox::branches)
