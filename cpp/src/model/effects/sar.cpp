// A simultaneous autoregression u = rho W u + e, so that Q = (I - rho W)' (I - rho W) / sd^2.
//
// The parameters are the sd of e, and rho. The matrices are I, W + W' and W' W. Where W is similar
// to a symmetric S, I and S follow, and the determinant comes from the much sparser I - rho S.
#include <cmath>

#include "smallarea/math/sparse_factor.hpp"
#include "smallarea/model/effect.hpp"

namespace smallarea {
namespace {

class SarEffect final : public Effect {
 public:
  explicit SarEffect(const EffectInputs& inputs)
      : Effect(inputs),
        precision_(size(), checked(inputs).first(3)),
        is_similar_(inputs.matrices.size() == 5),
        factored_(size(), checked(inputs).last(is_similar_ ? 2 : 3)),
        elimination_(size(), {&factored_.entries()}),
        slots_(elimination_.slots_of(factored_.entries())) {}

  [[nodiscard]] std::vector<DesignMatrix::Entry> precision_entries() const override {
    return precision_.entries();
  }

  void append_precision(ParameterValues values, std::vector<double>& out) const override {
    const double variance = values[0] * values[0];
    const double rho = values[1];
    precision_.append({1 / variance, -rho / variance, rho * rho / variance}, out);
  }

  [[nodiscard]] double log_root_determinant(ParameterValues values) const override {
    const double rho = values[1];
    std::vector<double> entries;
    factored_.append({1, -rho, rho * rho}, entries);
    const SparseCholesky cholesky(elimination_.filled(slots_, entries));
    if (cholesky.info() != Eigen::Success) return -kInfinity;
    return (is_similar_ ? 2 : 1) * log_determinant(cholesky) -
           static_cast<double>(size()) * std::log(values[0]);
  }

 private:
  static std::span<const SparseMatrix> checked(const EffectInputs& inputs) {
    require(inputs.parameters.size() == 2 &&
                (inputs.matrices.size() == 3 || inputs.matrices.size() == 5),
            "there must be an sd and a rho, and three matrices or five");
    return inputs.matrices;
  }

  MatrixSum precision_;
  bool is_similar_;
  MatrixSum factored_;
  Elimination elimination_;
  std::vector<Index> slots_;
};

const RegisteredEffect<SarEffect> kSarEffect("sar");

}  // namespace
}  // namespace smallarea
